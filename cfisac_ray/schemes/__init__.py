"""The built-in sensing schemes, on the node API alone. Each is imported only when it is named."""

BUILT_IN_SCHEMES = {
    "raw": "cfisac_ray.schemes.central:Raw",
    "beam": "cfisac_ray.schemes.central:Beam",
    "matched": "cfisac_ray.schemes.central:Matched",
    "statistic": "cfisac_ray.schemes.local:Statistic",
    "energy": "cfisac_ray.schemes.local:Energy",
    "bit": "cfisac_ray.schemes.local:Bit",
}
