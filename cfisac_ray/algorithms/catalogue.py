"""The built-in protocols by name. Each is imported only when a scenario names it."""

BUILT_IN = {
    "splitopt": "cfisac_ray.algorithms.splitopt.protocol:SplitOpt",
    "jointopt": "cfisac_ray.algorithms.jointopt.protocol:JointOpt",
    "cordis_split": "cfisac_ray.algorithms.cordis.split:CordisSplit",
    "cordis_admm": "cfisac_ray.algorithms.cordis.admm:CordisAdmm",
    "centralized": "cfisac_ray.algorithms.optimum.centralized:Centralized",
    "subspace": "cfisac_ray.algorithms.optimum.subspace:Subspace",
    "stripe": "cfisac_ray.algorithms.stripe.protocol:Stripe",
    "wmmse": "cfisac_ray.algorithms.wmmse.protocol:Wmmse",
    "fixed_split": "cfisac_ray.algorithms.splitopt.protocol:FixedSplit",
    "mr": "cfisac_ray.algorithms.baselines.mr:MaximumRatio",
    "local_rzf": "cfisac_ray.algorithms.baselines.local_rzf:LocalRzf",
    "local_mmse": "cfisac_ray.algorithms.baselines.local_mmse:LocalMmse",
    "central_rzf": "cfisac_ray.algorithms.baselines.central_rzf:CentralRzf",
    "l_mmse": "cfisac_ray.algorithms.monograph.distributed:LMmse",
    "lp_mmse": "cfisac_ray.algorithms.monograph.distributed:LpMmse",
    "mmse": "cfisac_ray.algorithms.monograph.central:Mmse",
    "p_mmse": "cfisac_ray.algorithms.monograph.central:PMmse",
    "p_rzf": "cfisac_ray.algorithms.monograph.central:PRzf",
}
