"""tfoc or eegnet in a PyTorch loop, with validation and a checkpoint of the best epoch."""

import tempfile

import peer_job

args = peer_job.arguments()

import torch  # noqa: E402
from torch import nn  # noqa: E402


def bound_norm(kernel, axis, bound):
    norm = kernel.square().sum(axis, keepdim=True).sqrt()
    kernel.mul_(norm.clamp(max=bound) / (1e-7 + norm))


def tfoc(height, width):
    """The model, its optimiser, and its kernels with the axis and the bound of their MaxNorm."""
    stack, depth = [nn.Dropout(0.2)], 1
    for filters, rate in peer_job.BLOCKS:
        stack += [nn.Conv2d(depth, filters, 3, padding=1), nn.ReLU(), nn.Conv2d(filters, filters, 3, padding=1)]
        stack += [nn.ReLU(), nn.MaxPool2d(2), nn.Dropout(rate)]
        depth = filters
    flat = depth * (height // 8) * (width // 8)
    model = nn.Sequential(*stack, nn.Flatten(), nn.Linear(flat, 256), nn.ReLU(), nn.Dropout(0.4), nn.Linear(256, 2))
    model = model.to(memory_format=torch.channels_last)
    kernels = [layer.weight for layer in model if hasattr(layer, "weight")]
    for kernel in kernels:
        nn.init.kaiming_uniform_(kernel)
    # Keras' MaxNorm spans a kernel's height, or a dense layer's inputs.
    bounded = [(kernel, 2 if kernel.ndim == 4 else 1, 3) for kernel in kernels[:-1]]
    return model, torch.optim.RMSprop(model.parameters(), 1e-3, alpha=0.9, eps=1e-7), bounded


def eegnet(channels, samples):
    def norm(maps):
        return nn.BatchNorm2d(maps, eps=1e-3, momentum=0.01)

    spatial, head = nn.Conv2d(8, 16, (channels, 1), groups=8, bias=False), nn.Linear(16 * (samples // 32), 2)
    model = nn.Sequential(
        *(nn.ZeroPad2d((31, 32, 0, 0)), nn.Conv2d(1, 8, (1, 64), bias=False), norm(8)),
        *(spatial, norm(16), nn.ELU(), nn.AvgPool2d((1, 4)), nn.Dropout(0.25)),
        *(nn.ZeroPad2d((7, 8, 0, 0)), nn.Conv2d(16, 16, (1, 16), groups=16, bias=False)),
        *(nn.Conv2d(16, 16, 1, bias=False), norm(16), nn.ELU(), nn.AvgPool2d((1, 8)), nn.Dropout(0.25)),
        *(nn.Flatten(), head),
    )
    model = model.to(memory_format=torch.channels_last if args.channels_last else torch.contiguous_format)
    bounded = [(spatial.weight, 2, 1), (head.weight, 1, 0.25)]
    return model, torch.optim.Adam(model.parameters(), 1e-3, eps=1e-7), bounded


def train(batches):
    best = -1.0
    for epoch in torch.from_numpy(batches).long():
        model.train()
        for rows in epoch:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
            with torch.no_grad():
                for kernel, axis, bound in bounded:
                    bound_norm(kernel, axis, bound)
        model.eval()
        with torch.no_grad():
            held_out = torch.from_numpy(job["validation"]).long()
            accuracy = sum((model(x[rows]).argmax(1) == y[rows]).sum() for rows in held_out.split(32)) / len(held_out)
        if accuracy > best:
            best = accuracy
            with tempfile.TemporaryFile() as file:
                torch.save(model.state_dict(), file)


if args.core is not None:
    torch.set_num_threads(1)
job = peer_job.load(args.files[0])
x = torch.from_numpy(job["images"][:, None])
y = torch.from_numpy(job["labels"]).long()
model, optimizer, bounded = {"tfoc": tfoc, "eegnet": eegnet}[str(job["method"])](*x.shape[2:])
peer_job.time_training(lambda batches: peer_job.seconds_of(lambda: train(batches)), job["batches"])
