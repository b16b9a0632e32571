"""Messages, their codec, the links that carry them and the meter. Knows no radio."""
