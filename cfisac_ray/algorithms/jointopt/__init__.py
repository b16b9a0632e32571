"""The paper's JointOpt, with its local solvers."""
