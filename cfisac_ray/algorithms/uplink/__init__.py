"""The built-in uplink schemes and rules of power control. Each is imported only when it is named.

Levels 1 to 4 are those of Björnson and Sanguinetti, "Making Cell-Free Massive MIMO Competitive With
MMSE Processing and Centralized Implementation" (2020).
"""

BUILT_IN_UPLINKS = {
    "uplink_level1": "cfisac_ray.algorithms.uplink.level1:Level1",
    "uplink_level2": "cfisac_ray.algorithms.uplink.level2:Level2",
    "uplink_level3": "cfisac_ray.algorithms.uplink.level3:Level3",
    "uplink_level4": "cfisac_ray.algorithms.uplink.level4:Level4",
    "uplink_stripe": "cfisac_ray.algorithms.uplink.stripe:UplinkStripe",
}
BUILT_IN_POWER_RULES = {
    "fractional": "cfisac_ray.algorithms.uplink.power_rules:Fractional",
    "max_min": "cfisac_ray.algorithms.uplink.power_rules:MaxMin",
}
