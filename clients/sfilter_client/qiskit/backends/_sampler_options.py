"""The options of a runtime sampler that change which shots come back, or what they measure."""

from typing import Any

from sfilter_api.errors import InvalidInputError

# The most that the runtime chooses by itself.
_AUTO_RANDOMIZATIONS = 32


def check_gives_bits(sampler: Any) -> None:
    execution = getattr(getattr(sampler, "options", None), "execution", None)
    if (kind := getattr(execution, "meas_type", None) or "classified") != "classified":
        raise InvalidInputError(
            "backend", f"the sampler's meas_type is {kind!r}, but counts need 'classified'"
        )


def check_leaves_qubits_idle(sampler: Any) -> None:
    options = getattr(sampler, "options", None)
    if getattr(getattr(options, "dynamical_decoupling", None), "enable", None) is True:
        raise InvalidInputError(
            "backend", "the sampler's dynamical decoupling would put pulses into the delays"
        )
    if getattr(getattr(options, "execution", None), "init_qubits", None) is False:
        raise InvalidInputError(
            "backend", "without the sampler's init_qubits, a shot would start where the last ended"
        )


def exact_twirling(options: Any, shots: int) -> dict[str, int]:
    """Changes to `options.twirling` with which each parameter row runs just `shots` times.

    The runtime rounds the shots up to fill its randomizations, by default to 64 or more.
    """
    twirling = getattr(options, "twirling", None)
    if not any(getattr(twirling, name, False) for name in ("enable_gates", "enable_measure")):
        return {}
    most = _AUTO_RANDOMIZATIONS
    if isinstance(options.twirling.num_randomizations, int):
        most = options.twirling.num_randomizations
    elif isinstance(each := options.twirling.shots_per_randomization, int):
        most = max(shots // each, 1)
    count = next(n for n in range(min(most, shots), 0, -1) if shots % n == 0)
    return {"num_randomizations": count, "shots_per_randomization": shots // count}
