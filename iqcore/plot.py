"""Pictures of simulations and results, on matplotlib (the extra ``plot``).

Each function draws on the axes that it is given, or on a new figure, and returns those axes.
None of them shows or saves the figure.
"""

from iqcore._plot.frequency import margin, multiplier
from iqcore._plot.gains import gain_curve
from iqcore._plot.planes import poles, region
from iqcore._plot.signals import time_response

__all__ = ["gain_curve", "margin", "multiplier", "poles", "region", "time_response"]
