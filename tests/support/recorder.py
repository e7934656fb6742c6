"""A stand-in for TensorBoard's writer, and a small training loop."""

from collections import defaultdict

import torch


class Recorder:
    def __init__(self):
        self.scalars, self.images, self.texts = (defaultdict(list) for _ in range(3))

    def add_scalar(self, tag, value, step):
        self.scalars[tag].append((step, value))

    def add_image(self, tag, picture, step, dataformats):
        self.images[tag].append((step, picture))

    def add_text(self, tag, text, step):
        self.texts[tag].append((step, text))

    def _first(self, word):
        return next((v for tag, v in (self.scalars | self.images).items() if word in tag), [])

    def steps(self, word):
        return [step for step, _ in self._first(word)]

    def last(self, word):
        return self._first(word)[-1][1]

    def alarms(self):
        return " ".join(text for each in self.texts.values() for _, text in each)


def train(model, draw, steps):
    optimiser, outputs = torch.optim.Adam(model.parameters(), 0.01), []
    for _ in range(steps):
        optimiser.zero_grad()
        outputs.append(model(draw()))
        outputs[-1].sin().sum().backward()
        optimiser.step()
    return outputs
