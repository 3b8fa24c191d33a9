"""timm's ResNet-18, fine-tuned in PyTorch by mijax's recipe. As a script, it times its steps on one job's file."""

import copy

import peer_job

args = peer_job.arguments() if __name__ == "__main__" else None

import numpy as np  # noqa: E402
import timm  # noqa: E402
import torch  # noqa: E402
from torch import nn  # noqa: E402

RATE, HEAD_RATE, STATISTICS_TRIALS = 1e-4, 1e-3, 256


class TimmResNet:
    """`job` is what `fine_tuning_job.for_peer` gives."""

    def __init__(self, job, layout=torch.channels_last):
        self.job, self.labels = job, torch.from_numpy(job["labels"]).long()
        self.model = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=2)
        self.model.fc.load_state_dict({"weight": torch.tensor(job["head"].T), "bias": torch.zeros(2)})
        self.model.to(memory_format=layout)
        mean, deviation = (torch.tensor(self.model.pretrained_cfg[name])[:, None, None] for name in ("mean", "std"))
        self.images = ((torch.tensor(job["images"])[:, None] - mean) / deviation).contiguous(memory_format=layout)
        trunk = [x for name, x in self.model.named_parameters() if not name.startswith("fc.")]
        groups = [{"params": trunk}, {"params": self.model.fc.parameters(), "lr": HEAD_RATE}]
        self.optimizer = torch.optim.Adam(groups, RATE, eps=1e-7, fused=True)

    def steps(self, batches):
        """Returns each step's loss."""
        self.model.train()
        losses = []
        for rows in torch.from_numpy(batches).long():
            self.optimizer.zero_grad()
            loss = nn.functional.cross_entropy(self.model(self.images[rows]), self.labels[rows])
            loss.backward()
            self.optimizer.step()
            losses.append(loss.item())
        return losses

    @torch.no_grad()
    def renew_statistics(self, batches):
        """Each norm gets the mean and the variance of all that it sees in these batches."""
        seen = {layer: [] for layer in self.model.modules() if isinstance(layer, nn.BatchNorm2d)}

        def note(layer, inputs):
            x = inputs[0].permute(0, 2, 3, 1).flatten(0, 2).double()
            seen[layer].append(torch.stack([x.mean(0), x.square().mean(0)]))

        hooks = [layer.register_forward_pre_hook(note) for layer in seen]
        for rows in torch.from_numpy(batches[: STATISTICS_TRIALS // batches.shape[1]]).long():
            self.model.train()(self.images[rows])
        for hook, (layer, moments) in zip(hooks, seen.items(), strict=True):
            hook.remove()
            mean, square = torch.stack(moments).mean(0)
            layer.running_mean.copy_(mean)
            layer.running_var.copy_(square - mean**2)

    @torch.no_grad()
    def merit(self, part):
        """The accuracy and the negative loss on the `validation` or the `test` trials."""
        rows = torch.from_numpy(self.job[part]).long()
        logits, labels = torch.cat([self.model.eval()(self.images[some]) for some in rows.split(8)]), self.labels[rows]
        return (logits.argmax(1) == labels).float().mean().item(), -nn.functional.cross_entropy(logits, labels).item()

    def test_merit(self):
        """Trains the whole job, and scores the epoch that validation chose."""
        best = (-1.0, 0.0)
        for epoch in self.job["batches"]:
            self.steps(epoch)
            self.renew_statistics(epoch)
            if (merit := self.merit("validation")) > best:
                best, kept = merit, copy.deepcopy(self.model.state_dict())
        self.model.load_state_dict(kept)
        return self.merit("test")


if args:
    torch.set_flush_denormal(True)
    torch.set_num_threads(1)
    job = dict(np.load(args.files[0]))

    def seconds(trainer, batches):
        return peer_job.seconds_of(lambda: trainer.steps(batches[0]))

    trainers = (TimmResNet(job, layout) for layout in (torch.contiguous_format, torch.channels_last))
    fastest = min(trainers, key=lambda trainer: min(seconds(trainer, job["batches"][:, :1]) for _ in range(3)))
    peer_job.time_training(lambda batches: seconds(fastest, batches), job["batches"])
