"""The ways in which a real instrument may depart from a model, derived from its expression."""

# What `robust` may list.
DEPARTURES = (
    *(
        "stretch",
        "second_rate",
        "fade",
        "phase",
        "bend",
        "bow",
        "detuning",
        "dead_time",
        "second_tone",
    ),
    *("skew", "wings", "second_line", "contrast", "background", "swap", "stale_prior", "smooth"),
)
SWAPPED = "0 and 1 look swapped"
