"""Lightning, skorch, accelerate, torch.compile and autocast, against the real packages."""

import math

import accelerate
import lightning
import pytest
import skorch
import torch
import torch.nn.functional as F
from lightning.pytorch.plugins.environments import LightningEnvironment
from pytest import approx
from sklearn.model_selection import GridSearchCV
from support import BEST, build, flat, linear, problem_b, run
from torch.utils.data import DataLoader, TensorDataset

from torchscope import HeadLoss, SpliceOptimizer

X, y = (torch.tensor(array).float() for array in problem_b())
SUPPORT = [1, 4, 6]


class Probe(lightning.LightningModule):
    def __init__(self, skip=False, **options):
        super().__init__()
        self.head, self.skip, self.options = torch.nn.Linear(8, 1), skip, options

    def training_step(self, batch, _):
        loss = F.mse_loss(self.head(batch[0])[:, 0], batch[1])
        self.log("loss", loss)
        return None if self.skip else loss

    def configure_optimizers(self):
        return SpliceOptimizer(self.head, 3, start=[0, 2, 3], **self.options)


def train(model, epochs, batch_size=40, checkpoint=None, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    # Otherwise Lightning looks for a cluster, and fails where mpi4py has no MPI library.
    options["plugins"] = [LightningEnvironment()]
    trainer = lightning.Trainer(
        max_epochs=epochs, enable_checkpointing=False, accelerator="cpu", **quiet, **options
    )
    loader = DataLoader(TensorDataset(X, y), batch_size=batch_size, shuffle=True)
    trainer.fit(model, loader, ckpt_path=checkpoint)
    return trainer


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
def test_lightning(precision):
    trainer = train(Probe(), 6, precision=precision)
    assert trainer.optimizers[0].support.tolist() == SUPPORT
    tolerance = 0.2 if precision == "bf16-mixed" else 1e-4
    assert trainer.callback_metrics["loss"].item() == approx(BEST, rel=tolerance)


def test_lightning_resumes_from_its_checkpoint(tmp_path):
    train(Probe(), 1).save_checkpoint(tmp_path / "last.ckpt")
    # A fresh optimizer would spend this one step on its start.
    assert (
        train(Probe(), 2, checkpoint=tmp_path / "last.ckpt").optimizers[0].support.tolist()
        == SUPPORT
    )


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_lightning_on_mini_batches(precision, tmp_path):
    options = {"batch_size": 12, "precision": precision, "gradient_clip_val": 0.1}
    train(Probe(steps_per_epoch=4), 1, **options).save_checkpoint(tmp_path / "last.ckpt")
    model = Probe(steps_per_epoch=4)
    optimizer = train(model, 4, checkpoint=tmp_path / "last.ckpt", **options).optimizers[0]
    assert optimizer.support.tolist() == SUPPORT
    assert optimizer.state[model.head.weight]["steps"] == 16
    tolerance = 0.05 if precision == "bf16-mixed" else 1e-4
    assert F.mse_loss(model.head(X)[:, 0], y).item() == approx(BEST, rel=tolerance)


@pytest.mark.parametrize("batch_size", [10, 7, 9])
def test_lightning_accumulates_mini_batches(batch_size):
    """With 7 rows the last batch is short, and with 9 the last step has one batch."""
    model = Probe(steps_per_epoch=math.ceil(40 / batch_size / 2), weight_decay=0.1)
    train(model, 4, batch_size=batch_size, accumulate_grad_batches=2)
    assert flat(model) == approx(ridge_fit(0.1), abs=1e-4)


def test_lightning_accumulates_a_general_loss_and_logs_each_batch_once():
    class Robust(Probe):
        rows = 0

        def training_step(self, batch, _):
            self.rows += len(batch[0])
            return F.smooth_l1_loss(self.head(batch[0])[:, 0], batch[1])

    model = Robust(steps_per_epoch=2)
    train(model, 15, batch_size=10, accumulate_grad_batches=2)
    assert model.rows == 15 * 40
    assert F.mse_loss(model.head(X)[:, 0], y).item() == approx(BEST, rel=1e-2)


def ridge_fit(decay):
    """The closed form on the best support, as a head's flat parameters."""
    design = F.pad(X[:, SUPPORT], (0, 1), value=1.0).double()
    gram = design.T @ design / 20 + decay * torch.diag(torch.tensor([1.0, 1, 1, 0]))
    found = torch.linalg.solve(gram, design.T @ y.double() / 20).float()
    return torch.zeros(9).index_put_((torch.tensor([*SUPPORT, 8]),), found)


@pytest.mark.parametrize("precision", ["no", "bf16"])
def test_accelerate_accumulates_without_a_closure(precision):
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerator = accelerate.Accelerator(mixed_precision=precision, gradient_accumulation_steps=3)
    head = torch.nn.Linear(8, 1)
    inner = SpliceOptimizer(head.parameters(), 3, steps_per_epoch=2, weight_decay=0.1)
    loader = DataLoader(TensorDataset(X, y), batch_size=9, shuffle=True)
    model, optimizer, loader = accelerator.prepare(head, inner, loader)
    for _ in range(4):
        for x, target in loader:
            with accelerator.accumulate(model):
                accelerator.backward(F.mse_loss(model(x)[:, 0], target))
                optimizer.step()
                optimizer.zero_grad()
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    assert flat(head).cpu() == approx(ridge_fit(0.1), abs=1e-4 if precision == "no" else 2e-2)


@pytest.mark.parametrize("accumulated", [1, 3])
def test_the_transformers_trainer(accumulated, tmp_path):
    transformers = pytest.importorskip("transformers")
    config = transformers.BertConfig(
        vocab_size=12, hidden_size=32, num_hidden_layers=1, num_attention_heads=2,
        intermediate_size=32, num_labels=3, initializer_range=0.2, hidden_dropout_prob=0,
        attention_probs_dropout_prob=0,
    )  # fmt: skip
    model = transformers.BertForSequenceClassification(config)
    model.bert.requires_grad_(False)
    tokens, head = torch.randint(12, (190, 4)), model.classifier
    labels = tokens[:, 0] % 3
    data = [{"input_ids": row, "labels": label} for row, label in zip(tokens, labels, strict=True)]
    options = {"unit": "column", "weight_decay": 0.01}
    optimizer = SpliceOptimizer(head, 5, steps_per_epoch=6 // accumulated, **options)
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    arguments = transformers.TrainingArguments(
        tmp_path, per_device_train_batch_size=32, gradient_accumulation_steps=accumulated,
        num_train_epochs=9, use_cpu=True, report_to=[], disable_tqdm=True, eval_strategy="epoch",
        per_device_eval_batch_size=190, save_strategy="epoch", save_total_limit=1,
    )  # fmt: skip
    trainer = transformers.Trainer(
        model, arguments, train_dataset=data, eval_dataset=data, optimizers=(optimizer, None)
    )
    trainer.train()
    features = model.bert(tokens).pooler_output
    found = HeadLoss(head, features, labels, "multinomial", l2=0.01)().item()
    other = torch.nn.Linear(32, 3)
    best = SpliceOptimizer(other, 5, **options).solve(
        HeadLoss(other, features, labels, "multinomial")
    )
    assert head.weight.any(0).sum() == 5 and found <= 1.02 * best.loss


def test_skorch_on_mini_batches():
    net = skorch.NeuralNetRegressor(
        torch.nn.Linear(8, 1),
        optimizer=SpliceOptimizer,
        optimizer__sparsity=3,
        optimizer__steps_per_epoch=4,
        batch_size=12,
        iterator_train__shuffle=True,
        max_epochs=3,
        train_split=None,
        verbose=0,
    ).fit(X.numpy(), y.numpy()[:, None])
    assert net.optimizer_.converged and net.optimizer_.support.tolist() == SUPPORT
    assert net.history[-1, "train_loss"] == approx(BEST, rel=1e-4)


def test_lightning_skips_a_batch():
    model = Probe(skip=True)
    before = model.head.weight.clone()
    train(model, 2)
    assert torch.equal(model.head.weight, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient_clip_val": 0.1}, "gradient_clip_val"),
        ({"accumulate_grad_batches": 2, "batch_size": 20}, "accumulate_grad_batches"),
    ],
)
def test_lightning_options_that_cannot_work(options, message):
    with pytest.warns(UserWarning, match=message):
        train(Probe(), 2, **options)


def test_skorch_with_a_grid_search():
    net = skorch.NeuralNetRegressor(
        torch.nn.Linear(8, 1),
        optimizer=SpliceOptimizer,
        optimizer__sparsity=1,
        batch_size=-1,
        max_epochs=5,
        train_split=None,
        verbose=0,
    )
    sizes = {"optimizer__sparsity": torch.arange(1, 4).numpy()}
    grid = GridSearchCV(net, sizes, cv=2, error_score="raise").fit(X.numpy(), y.numpy()[:, None])
    best = grid.best_estimator_
    assert best.optimizer_.support.tolist() == SUPPORT
    best.set_params(optimizer__sparsity=2).partial_fit(X.numpy(), y.numpy()[:, None])
    assert best.module_.weight[0].nonzero()[:, 0].tolist() == [1, 4]


@pytest.mark.parametrize("precision", ["no", "bf16"])
def test_accelerate(precision):
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerator, head = accelerate.Accelerator(mixed_precision=precision), torch.nn.Linear(8, 1)
    inner = SpliceOptimizer(head, 3)
    model, optimizer = accelerator.prepare(head, inner)

    def closure():
        optimizer.zero_grad()
        loss = F.mse_loss(model(X.to(accelerator.device))[:, 0], y.to(accelerator.device))
        accelerator.backward(loss)
        return loss

    for _ in range(6):
        optimizer.step(closure)
    assert inner.converged and inner.support.tolist() == SUPPORT


@pytest.mark.parametrize("whole_loss", [False, True])
def test_a_compiled_model_is_not_recompiled(whole_loss):
    torch.compiler.reset()
    head, graphs = torch.nn.Linear(8, 1), []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    model = torch.compile(torch.nn.Sequential(head), backend=backend)

    def loss():
        return F.mse_loss((head if whole_loss else model)(X)[:, 0], y)

    closure = torch.compile(loss, backend=backend) if whole_loss else loss
    result = SpliceOptimizer(model, 3).solve(closure)
    assert result.support.tolist() == SUPPORT and result.loss == approx(BEST, rel=1e-4)
    assert len(graphs) == 1


def test_a_head_loss_takes_a_compiled_head():
    model = torch.compile(linear(8), backend="eager")
    assert (
        SpliceOptimizer(model, 3).solve(HeadLoss(model, X, y, "squared")).support.tolist()
        == SUPPORT
    )


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_autocast(kind, device, inside, loss):
    layer = {"dtype": torch.float32, "device": device}
    target = y if loss == "squared" else y > 0.5
    head, optimizer, closure = build(kind, X, target, 3, loss, 0.01, layer=layer)
    dtypes = set()
    head.register_forward_hook(lambda *arguments: dtypes.add(arguments[2].dtype))
    region = torch.autocast(device.type, torch.bfloat16)
    if inside:
        run(optimizer, closure if kind == "head" else region(closure))
    else:
        with region:
            run(optimizer, closure)
    assert optimizer.support.tolist() == SUPPORT
    assert (torch.bfloat16 in dtypes) == (kind == "plain")


def test_a_gradient_scaler_is_refused():
    head, optimizer, _ = build("plain", X, y, 3, layer={"dtype": torch.float32})
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(F.mse_loss(head(X)[:, 0], y)).backward()
    with pytest.raises(TypeError, match="bfloat16"):
        scaler.step(optimizer)


def test_without_steps_per_epoch_each_batch_gets_its_own_fit_and_one_warning():
    head = torch.nn.Linear(8, 1)
    optimizer = SpliceOptimizer(head, 3)
    with pytest.warns(UserWarning, match="steps_per_epoch") as caught:
        for rows in [slice(0, 20), slice(20, 40)] * 3:
            optimizer.step(lambda rows=rows: F.mse_loss(head(X[rows])[:, 0], y[rows]))
    assert len(caught) == 1
    design = torch.cat([X[20:, SUPPORT], torch.ones(20, 1)], 1)
    expected = torch.linalg.lstsq(design, y[20:, None]).solution[:3, 0]
    assert torch.allclose(head.weight[0, SUPPORT], expected, atol=1e-4)
