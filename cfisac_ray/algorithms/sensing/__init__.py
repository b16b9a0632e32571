"""The built-in sensing schemes, on the node API alone. Each is imported only when it is named.

The symbols are those of docs/sensing.md. With one pulse, Y and x are whitened with C, and a square
is divided into 21 × 21 cells. Let (g_i, u_i) be the eigenpairs of the cells' mean of bbᴴ, and
(h_j, v_j) those of their mean of Σ_a x_a x_aᴴ. Receiver r's statistic is

    t_r = Σ_ij w_ij·|u_iᴴ Y v_j*|²,   w_ij = g_i·h_j / (1 + g_i·h_j)

without the modes under a thousandth of the strongest. With no target, Σ_r t_r is a sum of
exponentials with the means w. For `beam` and `matched`, b, x and C first pass through the report's
linear map. For `energy`, the means are the eigenvalues of C, with any other targets added to it.
Under `bit`, each receiver has the false-alarm rate at which `votes` or more together have the rate
that was set.

With several pulses, a receiver forms a range–Doppler map for each transmitter. With no target, a
cell's share of the cube's energy has a beta law. That gives a CFAR threshold, and Šidák's rule
spreads the false-alarm rate over all cells and receivers.

With z_a = bᴴ Y x_a* and Γ_ak = δ_ak + ‖b‖²·x_aᴴx_k, a cell has the log-likelihood ratio
zᴴΓ⁻¹z − ln det Γ. The search's cells are at most c/3B wide. A lone, standing target's estimate is
the mean of the cells, weighted by their likelihood. If it is detected and that likelihood is
narrower than a cell, Gauss–Newton refines the best cell instead. Under `statistic` each receiver
does this alone, and the CS weights the estimates by their inverse covariances. Lists come from
`estimator.py`, as do the bits of several targets.
"""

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
