"""Simulated pulsars from generators that share no code with raybrake."""

# The priors under which raybrake's noise is one power law, as that of the simplest generators is.
ONE_POWER_LAW = {"fit_jitter": False} | dict.fromkeys(
    ("anti_glitch_share", "p_shallow", "p_dm", "p_periodic", "p_switching", "p_damped", "p_recovery"), 0.0
)
