"""tfoc under Keras `fit`, with validation and a checkpoint of the best epoch."""

import json
import os
import tempfile
import time

import peer_job

args = peer_job.arguments()
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import keras  # noqa: E402
from keras import layers  # noqa: E402


def build(shape):
    style = {
        "activation": "relu",
        "kernel_initializer": "he_uniform",
        "kernel_constraint": keras.constraints.MaxNorm(3),
    }
    stack = [keras.Input((*shape, 1)), layers.Dropout(0.2)]
    for filters, rate in peer_job.BLOCKS:
        stack += [layers.Conv2D(filters, 3, padding="same", **style) for _ in range(2)]
        stack += [layers.MaxPooling2D(2), layers.Dropout(rate)]
    stack += [layers.Flatten(), layers.Dense(256, **style), layers.Dropout(0.4)]
    model = keras.Sequential([*stack, layers.Dense(2, activation="softmax", kernel_initializer="he_uniform")])
    model.compile("rmsprop", "sparse_categorical_crossentropy", metrics=["accuracy"])
    return model


def fit(model, job, batches, weights):
    """Seconds from the first batch to the last checkpoint, by callbacks, so that setting `fit` up does not count."""
    import tensorflow as tf

    x, y, (epochs, steps, size) = job["images"][..., None], job["labels"], batches.shape
    rows, stamps = batches.reshape(-1, size), []
    data = tf.data.Dataset.from_tensor_slices((x[rows], y[rows])).prefetch(2)
    callbacks = [
        keras.callbacks.ModelCheckpoint(weights, "val_accuracy", save_best_only=True, save_weights_only=True),
        keras.callbacks.LambdaCallback(
            on_train_batch_begin=lambda *_, **__: stamps or stamps.append(time.perf_counter()),
            on_train_end=lambda *_, **__: stamps.append(time.perf_counter()),
        ),
    ]
    held_out = (x[job["validation"]], y[job["validation"]])
    model.fit(
        data,
        epochs=epochs,
        steps_per_epoch=steps,
        validation_data=held_out,
        callbacks=callbacks,
        shuffle=False,
        verbose=0,
    )
    return stamps[-1] - stamps[0]


def whole_job(job, weights):
    keras.backend.clear_session()
    model = build(job["images"].shape[1:])
    fit(model, job, job["batches"], weights)
    model.load_weights(weights)
    model.predict(job["images"][job["test"], ..., None], verbose=0)


with tempfile.TemporaryDirectory() as folder:
    best = os.path.join(folder, "best.weights.h5")
    if args.loop:  # reading and features are left out, in Keras' favour
        jobs = map(peer_job.load, args.files)
        print(json.dumps([peer_job.seconds_of(lambda job=job: whole_job(job, best)) for job in jobs]))
    else:
        only = peer_job.load(args.files[0])
        network = build(only["images"].shape[1:])
        peer_job.time_training(lambda batches: fit(network, only, batches, best), only["batches"])
