"""The built-in protocols by name. Each is imported only when a scenario names it."""

BUILT_IN = {
    "splitopt": "cfisac_ray.protocols.splitopt:SplitOpt",
    "jointopt": "cfisac_ray.protocols.jointopt:JointOpt",
    "cordis_split": "cfisac_ray.protocols.cordis_split:CordisSplit",
    "cordis_admm": "cfisac_ray.protocols.cordis_admm:CordisAdmm",
    "centralized": "cfisac_ray.protocols.centralized:Centralized",
    "subspace": "cfisac_ray.protocols.subspace:Subspace",
    "stripe": "cfisac_ray.protocols.stripe:Stripe",
    "wmmse": "cfisac_ray.protocols.wmmse:Wmmse",
    "fixed_split": "cfisac_ray.protocols.fixed_split:FixedSplit",
    "mr": "cfisac_ray.protocols.mr:MaximumRatio",
    "local_rzf": "cfisac_ray.protocols.local_rzf:LocalRzf",
    "local_mmse": "cfisac_ray.protocols.local_mmse:LocalMmse",
    "central_rzf": "cfisac_ray.protocols.central_rzf:CentralRzf",
    "l_mmse": "cfisac_ray.protocols.distributed_mmse:LMmse",
    "lp_mmse": "cfisac_ray.protocols.distributed_mmse:LpMmse",
    "mmse": "cfisac_ray.protocols.central_mmse:Mmse",
    "p_mmse": "cfisac_ray.protocols.central_mmse:PMmse",
    "p_rzf": "cfisac_ray.protocols.central_mmse:PRzf",
}
