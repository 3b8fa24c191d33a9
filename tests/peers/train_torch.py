"""tfoc in a PyTorch loop, with validation and a checkpoint of the best epoch."""

import tempfile

import peer_job

args = peer_job.arguments()

import torch  # noqa: E402
from torch import nn  # noqa: E402

if args.core is not None:
    torch.set_num_threads(1)
job = peer_job.load(args.files[0])
x = torch.from_numpy(job["images"][:, None])
y = torch.from_numpy(job["labels"]).long()

stack, depth = [nn.Dropout(0.2)], 1
for filters, rate in peer_job.BLOCKS:
    stack += [nn.Conv2d(depth, filters, 3, padding=1), nn.ReLU(), nn.Conv2d(filters, filters, 3, padding=1), nn.ReLU()]
    stack += [nn.MaxPool2d(2), nn.Dropout(rate)]
    depth = filters
flat = depth * (x.shape[2] // 8) * (x.shape[3] // 8)
model = nn.Sequential(*stack, nn.Flatten(), nn.Linear(flat, 256), nn.ReLU(), nn.Dropout(0.4), nn.Linear(256, 2))
model = model.to(memory_format=torch.channels_last)
kernels = [layer.weight for layer in model if hasattr(layer, "weight")]
for kernel in kernels:
    nn.init.kaiming_uniform_(kernel)
optimizer = torch.optim.RMSprop(model.parameters(), 1e-3, alpha=0.9, eps=1e-7)


def train(batches):
    best = -1.0
    for epoch in torch.from_numpy(batches).long():
        model.train()
        for rows in epoch:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
            with torch.no_grad():
                for kernel in kernels[:-1]:  # Keras' MaxNorm spans a kernel's height, or a dense layer's inputs
                    norm = kernel.square().sum(2 if kernel.ndim == 4 else 1, keepdim=True).sqrt()
                    kernel.mul_(norm.clamp(max=3) / (1e-7 + norm))
        model.eval()
        with torch.no_grad():
            held_out = torch.from_numpy(job["validation"]).long()
            accuracy = sum((model(x[rows]).argmax(1) == y[rows]).sum() for rows in held_out.split(32)) / len(held_out)
        if accuracy > best:
            best = accuracy
            with tempfile.TemporaryFile() as file:
                torch.save(model.state_dict(), file)


peer_job.time_training(lambda batches: peer_job.seconds_of(lambda: train(batches)), job["batches"])
