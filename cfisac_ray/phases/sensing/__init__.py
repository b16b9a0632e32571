"""The phase in which a scheme senses with the precoders that a protocol has ended with."""
