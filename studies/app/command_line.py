"""The `mixedfem` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from studies.support import terminal

EXAMPLE = """\
example: save this as case.toml, then `mixedfem run case.toml`

  [mesh]
  box = { cells = [8, 8, 8], size = [0.1, 0.1, 0.1] }   # or: file = "part.msh"
  [materials.all]
  conductivity = 40
  [boundaries.xmin]
  temperature = 100
  [boundaries.zmax]
  convection = { h = 500, ambient = 20 }
  [solve]
  element = "H20"         # for tetrahedra, "T10"
  flux = "balanced"       # continuous, and several times as accurate
  # accuracy = 0.1        # refine until the estimated error is 10 %
  [probes]
  corner = [0.1, 0.1, 0.1]
"""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"mixedfem {version('mixedfem')}")
        parser.exit()


def _run(options: argparse.Namespace) -> int:
    from studies.app import running

    return running.command(options.case, options.out, as_json=options.json)


def _info(options: argparse.Namespace) -> int:
    from studies.app import mesh_report

    reading = mesh_report.Reading(options.scale, options.merge, options.extrude, options.revolve, options.name)
    picture = Path(f"{options.mesh[0].stem}.png") if options.picture is True else options.picture
    return mesh_report.command(options.mesh, reading, picture, as_json=options.json)


def _element(options: argparse.Namespace) -> int:
    from mixedfem import read_mesh
    from studies.app import element_report
    from studies.support.report import Report, size_of

    element = element_report.load(options.name)
    mesh = None if options.mesh is None else read_mesh(options.mesh)
    out = options.out or Path("results", "element_" + re.sub(r"\W+", "_", element.name))
    report = Report("element", out, size_of(options), silent=options.json, verbose=True)
    element_report.examine(report, element, mesh, stabilised=options.stabilised)
    return report.finish()


def _reproduce(options: argparse.Namespace) -> int:
    from studies.app import reproduce
    from studies.support.report import size_of

    return reproduce.command(options.out or Path("results"), size_of(options), as_json=options.json)


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    summary = "Heat conduction in 3-D, with a continuous heat flux and an estimate of the error."
    parser = argparse.ArgumentParser(prog="mixedfem", description=summary, epilog=EXAMPLE, formatter_class=layout)
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser(
        "run", help="solve a case file, and estimate its error", epilog=EXAMPLE, formatter_class=layout
    )
    run.add_argument("case", type=Path, metavar="CASE.toml")
    terminal.add_output_options(run, "results/CASE")
    run.set_defaults(command=_run)

    info = commands.add_parser("info", help="describe a mesh: its cells, names, size and quality")
    info.add_argument("mesh", nargs="+", type=Path, metavar="MESH")
    info.add_argument("--scale", type=float, default=1.0, help="multiply the coordinates by this")
    info.add_argument("--merge", action="store_true", help="join parts that touch")
    info.add_argument("--extrude", type=float, metavar="THICKNESS", help="of a plane mesh, in m")
    info.add_argument("--revolve", metavar="AXIS", help="turn a plane mesh about x, y or z")
    info.add_argument("--name", help="which mesh to read from a MED file that holds several")
    info.add_argument(
        "--picture", nargs="?", const=True, type=Path, metavar="FILE", help="draw which name is which face (MESH.png)"
    )
    info.add_argument("--json", action="store_true", help="print one JSON object instead of text")
    info.set_defaults(command=_info)

    element = commands.add_parser("element", help="test a mixed element: spectrum, stability, accuracy and cost")
    element.add_argument("name", metavar="NAME", help='such as "HC8/27", or FILE.py:NAME for your own')
    element.add_argument("--mesh", type=Path, metavar="FILE", help="test it on this mesh and its refinements")
    element.add_argument("--stabilised", action="store_true", help="test it with the stabilising terms")
    terminal.add_size_options(element)
    terminal.add_output_options(element, "results/element_NAME")
    element.set_defaults(command=_element)

    reproduce = commands.add_parser("reproduce", help="run every study and write one HTML report")
    terminal.add_size_options(reproduce)
    terminal.add_output_options(reproduce, "results")
    reproduce.set_defaults(command=_reproduce)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    return terminal.guarded(lambda: options.command(options), parallel=options.command is _run)
