"""The phase in which a protocol sets the APs' precoders."""
