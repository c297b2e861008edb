"""Problem files, result files, and plants in the files of MATLAB and numpy."""

from iqcore._files.plants import load_plant
from iqcore._files.problems import load_problem, save_problem
from iqcore._files.results import load_result, save_result, verify

__all__ = ["load_plant", "load_problem", "load_result", "save_problem", "save_result", "verify"]
