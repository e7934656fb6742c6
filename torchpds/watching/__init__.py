"""Shows a model's unrolled layers in TensorBoard, from its real training calls.

watcher.py     finds the layers, counts the steps, and writes
calls.py       observes one call of one layer
readings.py    what is measured at an iteration
alarms.py      from readings to plain sentences
pages.py       from readings to scalars and charts
gallery.py     pictures of iterates, filters and weights
drawing.py     charts and sheets, fast enough to draw during training
"""

from .watcher import Watch, watch

__all__ = ["Watch", "watch"]
