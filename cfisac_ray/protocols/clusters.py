"""The guard of protocols that have no rule for user-centric clusters."""

from cfisac_ray.nodes import Inapplicable, Local


def require_all_users(local: Local) -> None:
    if len(local.served_users) < len(local.channel):
        raise Inapplicable(
            "this protocol needs every AP to serve every user: leave out network.serving_aps "
            "and network.clusters, or use one that has clusters, such as lp_mmse or p_mmse"
        )
