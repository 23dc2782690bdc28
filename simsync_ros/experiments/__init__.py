"""The papers' experiments, which `simsync reproduce` runs.

Outside `framework`, each module of a folder here is one experiment, unless its name starts with an
underscore. The first line of its docstring is its summary. It defines `RUNS`, the default number
of runs per setting, and `run(study) -> Report`, and may define `add_arguments(parser)` for its data
paths.
"""
