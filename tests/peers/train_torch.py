"""A network in a PyTorch loop, with validation and a checkpoint of the best epoch."""

import json
import tempfile
import warnings

import peer_job
from braindecode_models import braindecode_model

args = peer_job.arguments()

import plain_torch  # noqa: E402
import torch  # noqa: E402
from torch import nn  # noqa: E402

ON_GPU = args.device != "cpu"
EVALUATED = 512 if ON_GPU else 32


def on_device(array):
    return torch.from_numpy(array).to(args.device)


def bound_norm(kernel, axis, bound):
    norm = kernel.square().sum(axis, keepdim=True).sqrt()
    kernel.mul_(norm.clamp(max=bound) / (1e-7 + norm))


def tfoc(height, width):
    """The model, and its kernels with the axis and the bound of their MaxNorm."""
    stack, depth = [nn.Dropout(0.2)], 1
    for filters, rate in peer_job.BLOCKS:
        stack += [nn.Conv2d(depth, filters, 3, padding=1), nn.ReLU(), nn.Conv2d(filters, filters, 3, padding=1)]
        stack += [nn.ReLU(), nn.MaxPool2d(2), nn.Dropout(rate)]
        depth = filters
    flat = depth * (height // 8) * (width // 8)
    model = nn.Sequential(*stack, nn.Flatten(), nn.Linear(flat, 256), nn.ReLU(), nn.Dropout(0.4), nn.Linear(256, 2))
    kernels = [layer.weight for layer in model if hasattr(layer, "weight")]
    for kernel in kernels:
        nn.init.kaiming_uniform_(kernel)
    # Keras' MaxNorm spans a kernel's height, or a dense layer's inputs.
    bounded = [(kernel, 2 if kernel.ndim == 4 else 1, 3) for kernel in kernels[:-1]]
    return model, bounded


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
    return model, [(spatial.weight, 2, 1), (head.weight, 1, 0.25)]


class Trainer:
    def __init__(self, job, layout=torch.contiguous_format):
        torch.manual_seed(int(job["seed"]))
        method, own = str(job["method"]), {"tfoc": tfoc, "eegnet": eegnet}
        plain = {"plain-shallow": plain_torch.shallow, "plain-eegnet": lambda *shape: eegnet(*shape)[0]}
        plain |= {"plain-deep": plain_torch.deep, "plain-vgg": plain_torch.vgg}
        self.job, self.x, self.y = job, on_device(job["images"]), on_device(job["labels"]).long()
        if method in own:
            (model, self.bounded), self.x = own[method](*self.x.shape[1:]), self.x[:, None]
        elif method in plain:
            model, self.bounded = plain[method](*self.x.shape[1:]), []
            self.x = self.x[:, None] if self.x.ndim == 3 else self.x
        else:
            model, self.bounded = braindecode_model(method, *self.x.shape[1:]), []
        self.model, rate = model.to(args.device, memory_format=layout), float(job["rate"])
        if job["window"]:
            self.optimizer = torch.optim.RMSprop(model.parameters(), rate, alpha=0.9, eps=1e-7)
        else:
            self.optimizer = torch.optim.Adam(
                model.parameters(), rate, eps=1e-7, fused=ON_GPU or layout == torch.contiguous_format
            )

    def steps(self, batches):
        self.model.train()
        for rows in on_device(batches).long():
            self.optimizer.zero_grad()
            nn.functional.cross_entropy(self.model(self.x[rows]), self.y[rows]).backward()
            self.optimizer.step()
            with torch.no_grad():
                for kernel, axis, bound in self.bounded:
                    bound_norm(kernel, axis, bound)
        if ON_GPU:
            torch.cuda.synchronize()

    @torch.no_grad()
    def merit(self, part):
        """The accuracy and the negative loss on the `validation` or the `test` trials."""
        rows = on_device(self.job[part]).long()
        logits, labels = torch.cat([self.model.eval()(self.x[some]) for some in rows.split(EVALUATED)]), self.y[rows]
        return (logits.argmax(1) == labels).float().mean().item(), -nn.functional.cross_entropy(logits, labels).item()

    def train(self, batches):
        """It ends with the weights of the best epoch."""
        best = (-1.0, 0.0)
        with tempfile.TemporaryFile() as file:
            for epoch in batches:
                self.steps(epoch)
                if (merit := self.merit("validation")) > best:
                    best = merit
                    file.seek(0)
                    file.truncate()
                    torch.save(self.model.state_dict(), file)
            file.seek(0)
            self.model.load_state_dict(torch.load(file))


def in_faster_layout(job):
    """Which memory layout is faster depends on the network and on the channels."""

    def seconds(trainer):
        return min(peer_job.seconds_of(lambda: trainer.steps(job["batches"][0, :1])) for _ in range(3))

    return min((Trainer(job, layout) for layout in (torch.contiguous_format, torch.channels_last)), key=seconds)


def scores(job):
    trainer = Trainer(job)
    trainer.train(job["batches"])
    return [trainer.merit(part)[0] for part in ("validation", "test")]


warnings.simplefilter("ignore")
torch.set_flush_denormal(True)
torch.backends.cudnn.benchmark = True  # PyTorch also keeps its default of TF32 in convolutions.
if args.core is not None:
    torch.set_num_threads(1)
if args.loop:
    print(json.dumps([scores(peer_job.load(file)) for file in args.files]))
else:
    fastest = in_faster_layout(peer_job.load(args.files[0]))
    peer_job.time_training(lambda batches: peer_job.seconds_of(lambda: fastest.train(batches)), fastest.job["batches"])
