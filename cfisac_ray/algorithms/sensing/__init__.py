"""The built-in sensing schemes, on the node API alone. Each is imported only when it is named."""

BUILT_IN_SCHEMES = {
    "raw": "cfisac_ray.algorithms.sensing.central:Raw",
    "beam": "cfisac_ray.algorithms.sensing.central:Beam",
    "matched": "cfisac_ray.algorithms.sensing.central:Matched",
    "statistic": "cfisac_ray.algorithms.sensing.lists:Statistic",
    "energy": "cfisac_ray.algorithms.sensing.local:Energy",
    "bit": "cfisac_ray.algorithms.sensing.local:Bit",
    "cube": "cfisac_ray.algorithms.sensing.central:Cube",
    "map": "cfisac_ray.algorithms.sensing.maps:Maps",
    "list": "cfisac_ray.algorithms.sensing.lists:Lists",
}
#: Those that take several pulses. All but the first need them.
PULSED_SCHEMES = ("raw", "cube", "map", "list")
