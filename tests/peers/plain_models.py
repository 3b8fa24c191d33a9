"""A file for MIJAX_MODELS, with the networks of tests/support/plain_flax.py."""

import runpy
from pathlib import Path

import mijax

# Run in this way, the classes travel to the workers with their code, as those of a user's own file do.
models = runpy.run_path(str(Path(__file__).parents[1] / "support/plain_flax.py"))
for name, like in {"Shallow": "shallow", "EegNet": "eegnet", "Deep": "shallow", "Vgg": "tfoc"}.items():
    mijax.register_model(f"plain-{name.lower()}", models[name], like=like)
