"""Runs the nodes of a sensing scheme, once a protocol has set the precoders.

Here the receive APs are numbered after the transmit APs, as in a `Topology`.
"""
