"""The models of `sweeps.py`, as formulas that jaxorbit, heyoka and libRoadRunner can each be given."""

from typing import NamedTuple

import libsbml


class Sweep(NamedTuple):
    """`rates` read the parameter `p`, which runs through `bounds`. The guess is for the first."""

    rates: dict[str, str]
    bounds: tuple[float, float]
    start: list[float]

    def sbml(self) -> str:
        document = libsbml.SBMLDocument(3, 2)
        model = document.createModel()
        for name, value in zip(["p", *self.rates], [self.bounds[0], *self.start]):
            quantity = model.createParameter()
            quantity.setId(name)
            quantity.setValue(value)
            quantity.setConstant(name == "p")
        for name, formula in self.rates.items():
            rule = model.createRateRule()
            rule.setVariable(name)
            rule.setMath(libsbml.parseL3Formula(formula))
        return libsbml.writeSBMLToString(document)


NEURON = Sweep(
    {
        "v": "p - 120 * m^3 * h * (v - 115) - 36 * n^4 * (v + 12) - 0.3 * (v - 10.599)",
        "m": "0.1 * (25 - v) / (exp((25 - v) / 10) - 1) * (1 - m) - 4 * exp(-v / 18) * m",
        "h": "0.07 * exp(-v / 20) * (1 - h) - h / (exp((30 - v) / 10) + 1)",
        "n": "0.01 * (10 - v) / (exp((10 - v) / 10) - 1) * (1 - n) - 0.125 * exp(-v / 80) * n",
    },
    (12, 100),
    [0, 0.05, 0.6, 0.32],
)


def _phosphorylated(name: str, forth: float, back: float, decay: float) -> dict[str, str]:
    """A protein's exchange with its phosphorylated form, and the decay of both."""
    flux = f"({forth} * {name} / (0.1 + {name}) - {back} * {name}P / (0.1 + {name}P))"
    loss = f"{decay} * {name}P / (0.3 + {name}P) - 0.01 * {name}P"
    return {name: f"- {flux} - 0.01 * {name}", f"{name}P": f"{flux} - {loss}"}


def _clock() -> dict[str, str]:
    """Leloup and Goldbeter, PNAS 100 (2003), with `p` as the rate of Per's transcription."""
    pairing, entry = "(0.4 * PC * CC - 0.2 * PCC)", "(0.4 * PCC - 0.2 * PCN)"
    binding, passage = "(0.5 * BN * PCN - 0.1 * IN)", "(0.4 * BC - 0.2 * BN)"
    rates = {
        "MP": "p * BN^4 / (0.7^4 + BN^4) - 1.1 * MP / (0.31 + MP) - 0.01 * MP",
        "MC": "1.1 * BN^4 / (0.6^4 + BN^4) - MC / (0.4 + MC) - 0.01 * MC",
        "MB": "2.2^2 / (2.2^2 + BN^2) - 0.8 * MB / (0.4 + MB) - 0.01 * MB",
        "IN": f"{binding} - 0.8 * IN / (0.3 + IN) - 0.01 * IN",
    }
    for name, source, *speeds in (
        ("PC", f"0.6 * MP - {pairing}", 0.4, 0.3, 0.7),
        ("CC", f"1.6 * MC - {pairing} - 0.11 * CC", 0.6, 0.1, 0.7),
        ("PCC", f"{pairing} - {entry}", 0.4, 0.1, 0.7),
        ("PCN", f"{entry} - {binding}", 0.4, 0.1, 0.7),
        ("BC", f"0.12 * MB - {passage}", 0.5, 0.1, 0.5),
        ("BN", f"{passage} - {binding}", 0.5, 0.2, 0.6),
    ):
        rates |= _phosphorylated(name, *speeds)
        rates[name] = f"{source} {rates[name]}"
    return rates


CLOCK = Sweep(_clock(), (1.4, 1.8), [2, 1.5, 8.5] + [0.5] * 13)


def _ring(genes: int) -> dict[str, str]:
    """Genes that repress one another through dimers, which part and bind over 10,000 times faster."""
    rates = {}
    for k in range(genes):
        pairing = f"1e3 * (x{k}^2 - 50 * d{k})"
        rates |= {
            f"m{k}": f"p * (1 - b{k}) - m{k}",
            f"x{k}": f"m{k} - x{k} - 2 * {pairing}",
            f"d{k}": pairing,
            f"b{k}": f"1e4 * (50 * d{(k - 1) % genes} * (1 - b{k}) - b{k})",
        }
    return rates


NETWORK = Sweep(_ring(5), (5, 10), [v for k in range(5) for v in (1 + k % 2 * 3, 1, 0.02, 0.5)])
