"""Echoes at signal level, and the bounds on detecting and locating a target. No messages.

Docstrings give shapes in the letters of `arrays`, except that R counts the receivers here. T is
the snapshots, L the pulses and G the points of a search.
Signals are divided by the noise's amplitude.
"""
