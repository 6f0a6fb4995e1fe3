"""What ``mras estimate`` says of a result, as JSON values and as sentences."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import decibels, power
from pymanopt_mras.detection.check import errors_among_the_pilots
from pymanopt_mras.detection.result import Result, fitted_and_powers
from pymanopt_mras.payload.data import Data
from pymanopt_mras.signal_model.receiver import FAULT_FIELDS, INDEPENDENT_SYMBOLS
from .packets import in_print

_UNITS = {"db": " in dB", "deg": " in degrees", "delays": " in samples"}


def describe(result: Result, base: int) -> dict[str, Any]:
    """Plain values, with indices that count from ``base``."""
    expected = None
    if result.error_variance is not None:
        errors = errors_among_the_pilots(result)
        shares = errors / np.maximum(errors + fitted_and_powers(result)[1], 1e-300)
        expected = [decibels(share) for share in shares]
    return {
        "active": (result.active + base).tolist(),
        "noise_variance": result.noise_variance,
        "stop_reason": result.stop_reason.value,
        "warnings": list(result.warnings),
        "warning_codes": list(result.warning_codes),
        "faults": list(result.faults),
        "expected_nmse_db": expected,
        "frequency_offsets": result.frequency_offsets.tolist(),
        "dead_antennas": (result.dead_antennas + base).tolist(),
        "noisy_columns": (result.noisy_columns + base).tolist(),
        "interferer_directions": result.interferer_directions.tolist(),
        "band_steps": _steps(result.subcarrier_gains, base),
        "unmeasured": 0 if result.unmeasured is None else int(result.unmeasured.sum()),
        **dict(_fault_values(result)),
    }


def _fault_values(result: Result) -> Iterator[tuple[str, Any]]:
    """The faults' values as lists, or None. A gain becomes a level in dB and a phase in degrees."""
    for name, (kind, axes) in FAULT_FIELDS.items():
        forms: dict[str, Callable] = {name: np.asarray}
        if kind is complex:
            forms = {f"{name}_db": _levels, f"{name.replace('gains', 'phases')}_deg": _phases}
        elif name.endswith("noise"):
            forms = {f"{name}_db": lambda ratios: _levels(np.sqrt(ratios))}
        values = getattr(result.receiver, name)
        values = values[result.active] if values is not None and "device" in axes else values
        for key, form in forms.items():
            yield key, None if values is None else form(values).tolist()


def describe_data(data: Data, base: int) -> dict[str, Any]:
    """The same for a slot's data."""
    packets = [{"device": n + base, "hex": x.hex()} for n, x in (data.payloads or {}).items()]
    return ({} if data.payloads is None else {"packets": packets}) | {
        "sinr_db": data.sinr_db.tolist(),
        "bit_counts": [len(row) for row in data.bits],
        "data_warnings": list(data.warnings),
        "data_warning_codes": list(data.warning_codes),
    }


def _levels(gains: np.ndarray) -> np.ndarray:
    return np.vectorize(decibels, [float])(power(gains))


def _phases(gains: np.ndarray) -> np.ndarray:
    return np.angle(gains, deg=True)


def _steps(gains: np.ndarray | None, base: int) -> list[dict[str, float]]:
    ratios = np.ones(0) if gains is None else gains[1:] / gains[:-1]
    return [
        {"subcarrier": at + 1 + base, "db": decibels(abs(x) ** 2), "deg": np.angle(x, deg=True)}
        for at, x in enumerate(ratios.tolist())
        if abs(x - 1) > 1e-9
    ]


def _findings(slot: dict[str, Any], base: int) -> Iterator[str]:
    """A line for each thing that the estimate has to say beyond the active set."""

    def by_device(values: list[float], form: str) -> str:
        return ", ".join(f"{n}: {x:{form}}" for n, x in zip(slot["active"], values, strict=True))

    if slot["expected_nmse_db"]:
        figures = by_device(slot["expected_nmse_db"], ".1f")
        yield f"expected NMSE in dB, by device, on the band that its pilots span: {figures}"
    if slot.get("sinr_db"):
        figures = by_device(slot["sinr_db"], ".1f")
        yield f"read {sum(slot['bit_counts'])} bits; SINR in dB, by device: {figures}"
    if "packets" in slot:
        yield f"decoded {len(slot['packets'])} packet(s)" + ":" * bool(slot["packets"])
        for each in slot["packets"]:
            yield f"  device {each['device']}: {in_print(bytes.fromhex(each['hex']))}"
    if "error" in slot:
        yield f"its data could not be read: {slot['error']}"
    if slot["faults"]:
        yield f"faults found: {', '.join(slot['faults'])}"
    if INDEPENDENT_SYMBOLS in slot["faults"]:
        yield "no one channel fitted all the pilot symbols, so each has a channel of its own"
    if any(slot["frequency_offsets"]):
        yield f"frequency offsets in cycles a symbol: {by_device(slot['frequency_offsets'], '.4f')}"
    if slot["dead_antennas"]:
        yield f"dead antennas: {slot['dead_antennas']}"
    if slot["antenna_gains_db"]:
        dead = np.array(slot["dead_antennas"], dtype=int) - base
        levels, phases = (
            np.delete(slot[key], dead) for key in ("antenna_gains_db", "antenna_phases_deg")
        )
        yield (
            f"the live antennas' gains differ by {levels.std():.2f} dB and {phases.std():.1f} "
            "degrees rms; the result has them as antenna_gains"
        )
    for key in (
        "antenna_delays",
        "antenna_noise_db",
        *(x for x in slot if x.startswith("symbol_")),
    ):
        if slot[key] and np.ptp(slot[key]) > 1e-6:
            (owner, quantity, *_), unit = key.split("_"), _UNITS[key.split("_")[-1]]
            yield f"the {owner}s' {quantity}{unit}: {np.round(slot[key], 2).tolist()}"
    for owner in ("antenna", "device"):
        keys = [f"{owner}_symbol_{part}" for part in ("gains_db", "phases_deg", "delays")]
        if slot[keys[0]]:
            levels, phases, delays = (np.ptp(slot[key], axis=1).max() for key in keys)
            yield (
                f"each {owner} has its own response in each symbol, which changes by up to "
                f"{levels:.1f} dB, {min(phases, 180):.0f} degrees and {delays:.2f} samples"
            )
    if slot["band_response_db"]:
        spread = np.ptp(slot["band_response_db"])
        yield f"the receiver's gain varies by {spread:.1f} dB across the band"
    for step in slot["band_steps"]:
        yield "a step of {db:.1f} dB and {deg:.0f} degrees at subcarrier {subcarrier}".format(
            **step
        )
    if slot["unmeasured"]:
        yield f"{slot['unmeasured']} values were masked or filled with zeros, and were not used"
    for key, words in (("distortion_db", "distortion"), ("iq_image_db", "an IQ image")):
        if slot[key] is not None:
            yield f"{words}, {-slot[key]:.0f} dB under the strong devices, was discounted"
    if slot["noisy_columns"]:
        yield f"columns discounted for their noise: {slot['noisy_columns']}"
    for direction in slot["interferer_directions"]:
        yield f"interference discounted from the direction {np.round(direction, 2).tolist()}"


def sentences(method: str, slot: dict[str, Any], base: int) -> str:
    """Those values in words."""
    if "active" not in slot:
        return f"it could not be solved: {slot['error']}"
    text = (
        f"{method} found {len(slot['active'])} active: {slot['active']}; noise variance "
        f"{slot['noise_variance']:.3g}; stopped at {slot['stop_reason']} "
        f"after {slot['seconds']:.2f} s"
    )
    text = "\n".join([text, *_findings(slot, base)])
    if "aer" in slot:
        error = "" if slot["nmse_db"] is None else f"NMSE {slot['nmse_db']:.1f} dB, "
        text += (
            f"\nagainst the file's truth: {error}AER {slot['aer']:.3f} "
            f"(miss {slot['miss_rate']:.3f}, false alarm {slot['false_alarm_rate']:.3f})"
        )
    if "ber" in slot:
        text += f", {slot['bit_errors']:g} wrong bits ({slot['ber']:.3%})"
    if "packets_sent" in slot:
        text += ", " if "aer" in slot else "\nagainst the file's truth: "
        text += f"{slot['packets_lost']} of {slot['packets_sent']} packets lost"
    return text
