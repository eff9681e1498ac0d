"""§4: can one free element be solved? Counts of unknowns, and the eigenvalues of one unit cube."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

import infsup
import mixedfem as mf
from infsup.one_cell import inertia
from mixedfem.io.plots import figures
from studies.support.report import Report, run

# As printed in Tables 1 to 3 of Mijuca, Žiberna and Medjo (2006). They give every temperature eigenvalue (here with
# its multiplicity), and the smallest and the largest flux eigenvalue.
COUNTS = {
    "HC8/8": (8, 24), "HC8/9": (8, 27), "HC8/15": (8, 45), "HC8/27": (8, 81),
    "HC20/20": (20, 60), "HC20/21": (20, 63), "HC20/27": (20, 81),
}  # fmt: skip
MULTIPLICITIES = {8: (3, 3, 1), 20: (3, 1, 2, 3, 3, 3, 1, 3)}
NEGATIVE = {
    "HC8/8": (1.951941e-1, 9.884506e-2, 4.166667e-2),
    "HC8/9": (2.290541e-1, 9.884506e-2, 4.166667e-2),
    "HC8/15": (2.868752e-1, 1.224534e-1, 4.166667e-2),
    "HC8/27": (3.303563e-1, 1.560596e-1, 5.384102e-2),
    "HC20/20": (0.52741227, 0.46939502, 0.28229067, 0.13914343, 0.0822906, 0.044507986, 0.041170916, 0.026149094),
    "HC20/21": (0.5628892, 0.46939502, 0.28229067, 0.13914343, 0.0822906, 0.046499991, 0.041170916, 0.026149094),
    "HC20/27": (0.64052454, 0.54653861, 0.32452143, 0.15839084, 0.088105436, 0.047320591, 0.041170916, 0.026390235),
}
POSITIVE = {
    "HC8/8": (4.629630e-3, 3.201941e-1),
    "HC8/9": (4.629630e-3, 4.685373e-1),
    "HC8/15": (1.594840e-3, 9.008513e-1),
    "HC8/27": (9.093757e-5, 1.290335),
    "HC20/20": (2.2326639e-3, 1.0261153),
    "HC20/21": (2.0611104e-3, 1.1915502),
    "HC20/27": (1.4085152e-4, 1.6450622),
}


def printed(element: str) -> dict[int, float]:
    """Return the paper's eigenvalues by mode number, which starts at 1."""
    n_t, n_q = COUNTS[element]
    negative = [-v for v, times in zip(NEGATIVE[element], MULTIPLICITIES[n_t], strict=True) for _ in range(times)]
    smallest, largest = POSITIVE[element]
    return dict(enumerate([*negative, 0.0, smallest], start=1)) | {n_t + n_q: largest}


def draw_nodes() -> Figure:
    """Draw the 27 places on a cube that functions belong to, in an oblique projection."""
    figure = figures.new_figure(7, 4.2)
    axes = figure.add_subplot(aspect=1)
    axes.set_axis_off()
    projection = np.array([[1, 0], [0.42, 0.3], [0, 1]])
    nodes = np.array(list(product((-1, 0, 1), repeat=3)))
    dimensions = (nodes == 0).sum(axis=1)
    for middle in nodes[dimensions == 1]:
        along = (middle == 0).astype(int)
        axes.plot(*(np.array([middle - along, middle + along]) @ projection).T, color="0.6", linewidth=1)
    labels = (
        "8 vertices: all elements",
        "12 edges: HC20, and /20 and /27",
        "6 faces: /15 and /27",
        "centre: /9, /15, /21 and /27",
    )
    for dimension, label in enumerate(labels):
        axes.plot(*(nodes[dimensions == dimension] @ projection).T, "os^D"[dimension], label=label)
    figure.legend(loc="outside right center")
    return figure


def main(report: Report) -> None:
    """Fig. 1 and Tables 1, 2 and 3 of the paper (§4), with each value beside the printed one."""
    report.figure(
        "nodes", "The places that functions belong to, and the elements that use them.", draw_nodes(), paper="Fig. 1"
    )
    spectra = {element: infsup.element_spectrum(element) for element in COUNTS}
    rows = []
    for element, (n_t, n_q) in COUNTS.items():
        pair = mf.element(element)
        signs = inertia(spectra[element])
        ours = len(pair.temperature), 3 * len(pair.flux)
        rows.append(
            {"element": element, "n_T": ours[0], "n_T, paper": n_t, "n_q": ours[1], "n_q, paper": n_q}
            | {"n_T + n_q": sum(ours), "n_q > n_T": "pass" if ours[1] > ours[0] else "fail"}
            | dict(zip(("negative", "zero", "positive"), signs, strict=True))
        )
        report.check_word(f"{element}: unknowns", str(ours), str((n_t, n_q)))
        report.check_word(f"{element}: negative, zero and positive eigenvalues", str(signs), str((n_t - 1, 1, n_q)))
    report.table("table_1", "Unknowns of one element, and the signs of its eigenvalues.", rows, paper="Table 1")
    report.headline(
        "One free cell: its unknowns, and the signs of its eigenvalues.",
        rows,
        ["element"],
        ["n_T", "n_q", "negative", "zero", "positive"],
    )

    for number, size in ((2, 8), (3, 20)):
        rows = [
            {"element": element, "mode": mode, "ours": float(spectra[element][mode - 1]), "paper": value}
            for element in COUNTS
            if COUNTS[element][0] == size
            for mode, value in printed(element).items()
        ]
        caption = f"Eigenvalues of one HC{size} cube of side 1, with k = 1."
        report.table(f"table_{number}", caption, rows, 8, paper=f"Table {number}")
    for element, spectrum in spectra.items():
        for mode, value in printed(element).items():
            report.check(
                f"{element}: eigenvalue {mode}", spectrum[mode - 1], value, rel=1e-6, within=0 if value else 1e-14
            )
    report.erratum("The paper's equation (16) has 1/8 for 1/4 on eight mid-edge functions; its tables need 1/4.")
    agree = sum(check.passed for check in report.checks)
    report.claim(
        "4",
        "Every element is solvable, with the eigenvalues of Tables 1 to 3.",
        report.passed,
        f"{agree} of {len(report.checks)} counts and eigenvalues agree, to six digits.",
    )

    figure = figures.new_figure()
    lines = {element: (range(1, len(spectrum) + 1), spectrum) for element, spectrum in spectra.items()}
    figures.curves(figure.add_subplot(), lines, "mode", "eigenvalue")
    figure.axes[0].set_yscale("symlog", linthresh=1e-4)
    report.figure("spectra", "The whole spectra: temperature modes are negative and flux modes positive.", figure)


if __name__ == "__main__":
    raise SystemExit(run("solvability", main))
