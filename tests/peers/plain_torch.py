"""The networks of tests/support/plain_flax.py in PyTorch. Each takes the shape of one trial's features."""

from torch import nn


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def shallow(channels, samples):
    return nn.Sequential(
        *(nn.Conv2d(1, 40, (1, 25)), nn.Conv2d(40, 40, (channels, 1), bias=False), nn.BatchNorm2d(40)),
        *(Function(lambda x: x * x), nn.AvgPool2d((1, 75), (1, 15)), Function(lambda x: x.clamp(min=1e-6).log())),
        *(nn.Dropout(0.5), nn.Flatten(), nn.Linear(((samples - 24 - 75) // 15 + 1) * 40, 2)),
    )


def deep(channels, samples):
    stack = [nn.Conv2d(1, 25, (1, 10)), nn.Conv2d(25, 25, (channels, 1), bias=False)]
    for maps in (25, 50, 100, 200):
        stack += [nn.Dropout(0.5), nn.Conv2d(maps // 2, maps, (1, 10), bias=False)] if maps > 25 else []
        stack += [nn.BatchNorm2d(maps), nn.ELU(), nn.MaxPool2d((1, 3))]
        samples = (samples - 9) // 3
    return nn.Sequential(*stack, nn.Flatten(), nn.Linear(200 * samples, 2))


def vgg(channels, height, width):
    stack = []
    for maps in (32, 64, 128):
        for inputs in (channels, maps):
            stack += [nn.Conv2d(inputs, maps, 3, padding=1, bias=False), nn.BatchNorm2d(maps), nn.ReLU(inplace=True)]
        stack, channels = [*stack, nn.MaxPool2d(2)], maps
    return nn.Sequential(*stack, nn.Flatten(), nn.Dropout(0.5), nn.Linear(128 * (height // 8) * (width // 8), 2))
