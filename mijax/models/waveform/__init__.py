"""Networks that read waveforms, and the layers that they are made of."""
