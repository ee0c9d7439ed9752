"""`prune` on whole models: the inputs that each layer sees, ties, masks of tokens and errors."""

import _thread
import copy
import threading
import weakref

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from torch import nn
from torch.nn.utils import prune as torch_prune

from torchscope import prune
from torchscope._pruning import calibration, fit, gram


class Residual(nn.Module):
    """With a residual stream, a long skip, and an input that it changes in place."""

    def __init__(self, depth=3):
        super().__init__()
        self.last = nn.Linear(8, 4)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(8, 16), nn.ReLU(True), nn.Dropout(), nn.Linear(16, 8))
            for _ in range(depth)
        )
        self.norm = nn.BatchNorm1d(8)

    def forward(self, x):
        first = x = self.norm(x.mul_(2))
        for block in self.blocks:
            x = x + block(x)
        return self.last(input=x * first)


class Experts(nn.Module):
    """Each batch takes its own route."""

    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(nn.Linear(8, 8) for _ in range(4))

    def forward(self, x, route):
        for index in route:
            x = self.experts[index](x).tanh()
        return x


class Siblings(nn.Module):
    """Three layers read one tensor, which changes in place before the third."""

    def __init__(self):
        super().__init__()
        self.q, self.k, self.v = (nn.Linear(8, 8) for _ in range(3))

    def forward(self, x):
        return self.q(x) * self.k(x) + self.v(x.relu_())


def assert_pruned_in_turn(model, batches, **options):
    """Compare with pruning one layer at a time on the inputs that hooks record in whole passes."""
    peer = copy.deepcopy(model).eval()
    result = prune(model, iter(batches), 0.5, **options)
    for name in result.masks:
        layer, inputs = peer.get_submodule(name), []

        def record(_, args, kwargs, inputs=inputs):
            inputs.append((*args, *kwargs.values())[0].clone())

        with layer.register_forward_pre_hook(record, with_kwargs=True), torch.no_grad():
            for batch in copy.deepcopy(batches):
                peer(*batch) if isinstance(batch, tuple) else peer(batch)
        alone = prune(layer, inputs, 0.5)
        torch.testing.assert_close(model.get_submodule(name).weight, layer.weight)
        assert result.errors[name] == approx(alone.errors[""], rel=1e-3)
    return result


def rows(count=3):
    return [torch.randn(20 + index, 8) for index in range(count)]


@pytest.mark.parametrize("suspended", [0, 2, 3])
def test_each_layer_sees_the_pruned_ones_before_it(suspended, monkeypatch):
    monkeypatch.setattr(calibration, "MAX_SUSPENDED", suspended)
    result = assert_pruned_in_turn(Residual(), rows())
    assert list(result.masks) == [*(f"blocks.{i}.{j}" for i in range(3) for j in (0, 3)), "last"]


@pytest.mark.parametrize(
    "routes", [([0, 2], [1, 2], [2]), ([0, 1, 2], [2, 1, 0], [1]), ([0, 1, 0, 2], [1, 1], [2])]
)
def test_batches_may_branch_and_use_a_layer_twice(routes):
    result = assert_pruned_in_turn(Experts(), list(zip(rows(), routes, strict=True)))
    assert len(result.masks) == 3 and "never called" in result.skipped["experts.3"]


def test_layers_with_one_input_share_its_gram_matrix(monkeypatch):
    assert_pruned_in_turn(Siblings(), rows())
    made = []
    monkeypatch.setattr(calibration, "Gram", lambda layer: made.append(layer) or gram.Gram(layer))
    prune(Siblings(), rows(), 0.5)
    assert [layer.names for layer in made] == [["q"], ["v"]]


def test_a_shared_weight_is_fitted_to_the_inputs_of_all_its_layers():
    model, X = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8)), torch.randn(30, 8)
    model[2].weight = model[0].weight
    peer = copy.deepcopy(model[0])
    prune(peer, [X, model[:2](X)], 0.5)
    with pytest.warns(UserWarning, match="tied to 2, which is not in layers"):
        prune(model, X, 0.5, layers="0")
    assert list(prune(model, X, 0.5).masks) == ["0", "2"]
    torch.testing.assert_close(model[2].weight, peer.weight)


def test_work_and_live_activations_are_linear_and_constant_in_the_depth():
    model, runs, outputs, most_alive = Residual(12), [], weakref.WeakSet(), []

    def count(module, args, output):
        runs.append(module)
        outputs.add(output)
        most_alive.append(len(outputs))

    for block in model.blocks:
        block.register_forward_hook(count)
    prune(model, rows(), 0.5)
    assert len(runs) == 2 * 3 * 12 and max(most_alive) <= 3


def test_layers_takes_modules_names_and_containers():
    model = Residual()
    before = copy.deepcopy(model.state_dict())
    result = assert_pruned_in_turn(model, rows(), layers=[model.last, "blocks.1"])
    changed = {key for key, value in model.state_dict().items() if not value.equal(before[key])}
    assert changed == {"blocks.1.0.weight", "blocks.1.3.weight", "last.weight"}
    assert not result.skipped


@pytest.mark.parametrize("failure", ["model", "solver", "interrupt"])
def test_a_failure_leaves_whole_layers_and_names_them(interruptible, failure, monkeypatch):
    model, threads, solve = Residual(), threading.active_count(), fit.sparse_weights
    model.blocks[0].eval()
    modes, dense = [m.training for m in model.modules()], copy.deepcopy(model)

    def fail(*args):
        if model.blocks[0][3].weight.count_nonzero() < 128:
            if failure != "interrupt":
                raise RuntimeError("out of luck")
            _thread.interrupt_main()
        return solve(*args) if failure == "solver" else None

    if failure == "solver":
        monkeypatch.setattr(fit, "sparse_weights", fail)
    else:
        model.blocks[1].register_forward_pre_hook(fail)
    kind = KeyboardInterrupt if failure == "interrupt" else RuntimeError
    with pytest.raises(kind) as caught:
        prune(model, rows(), 0.5)
    assert "Pruned so far: blocks.0.0, blocks.0.3. The other" in str(caught.value)
    assert model.blocks[0][0].weight.count_nonzero() == 64
    assert torch.equal(model.blocks[1][0].weight, dense.blocks[1][0].weight)
    assert [m.training for m in model.modules()] == modes and threading.active_count() == threads


def test_nothing_is_left_behind():
    model, batches, threads = Residual(), rows(), threading.active_count()
    state, copies = torch.get_rng_state(), copy.deepcopy(batches)
    prune(model, batches, 0.5)
    assert all(m.training and not m._forward_pre_hooks for m in model.modules())
    assert threading.active_count() == threads and torch.equal(torch.get_rng_state(), state)
    assert all(map(torch.equal, batches, copies)) and model.norm.num_batches_tracked == 0


def test_masks_from_inference_mode_serve_for_training():
    model = Residual()
    with torch.inference_mode():
        result = prune(model, rows(), pattern="2:4")
        assert len(prune(Residual(), rows(), 0.5).masks) == 7
    for name, mask in result.masks.items():
        torch_prune.custom_from_mask(model.get_submodule(name), "weight", mask)
    model(torch.randn(9, 8)).sum().backward()
    assert torch.equal(model.last.weight_orig.grad != 0, result.masks["last"])
    with pytest.warns(UserWarning, match=r"torch\.nn\.utils\.prune; remove that"):
        prune(model, rows(), 0.5)


def test_autocast_applies_to_the_model_and_not_to_the_fit():
    model, X = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8)), torch.randn(40, 8)
    peer = copy.deepcopy(model)
    with torch.autocast("cpu"):
        prune(model, X, 0.5)
    prune(peer[0], X, 0.5)
    with torch.autocast("cpu"):
        hidden = peer[0](X)
    prune(peer[1], hidden.float(), 0.5)
    torch.testing.assert_close(model.state_dict(), peer.state_dict())


def test_compiled_layers_and_sparse_inputs_give_the_same_weights():
    model, X = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8)), torch.randn(40, 8)
    peer = copy.deepcopy(model)
    model[1].compile(backend="aot_eager")
    prune(model, X.to_sparse(), 0.5), prune(peer, X, 0.5)
    torch.testing.assert_close(model.state_dict(), peer.state_dict())


def test_a_subclass_is_fitted_to_what_it_multiplies():
    class Squaring(nn.Linear):
        def forward(self, x):
            return x.square() @ self.weight.T

    layer, peer, X = Squaring(8, 4), nn.Linear(8, 4), torch.randn(30, 8)
    peer.load_state_dict(layer.state_dict())
    prune(layer, X, 0.5), prune(peer, X.square(), 0.5)
    assert torch.equal(layer.weight, peer.weight)


def test_torchs_transformer_layers_leave_their_fused_paths():
    block = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    model, X = nn.TransformerEncoder(block, 2), torch.randn(6, 5, 8)
    dense = copy.deepcopy(model.layers[0].self_attn).eval()
    result = prune(model, X, pattern="2:4")
    names = ("self_attn.out_proj", "linear1", "linear2")
    assert list(result.masks) == [f"layers.{i}.{name}" for i in range(2) for name in names]
    assert "in_proj_weight" in result.skipped["layers.0.self_attn"]
    with torch.no_grad():
        found, wanted = model.layers[0].self_attn.eval()(X, X, X)[0], dense(X, X, X)[0]
    error = float((found - wanted).square().sum() / wanted.square().sum())
    assert result.errors["layers.0.self_attn.out_proj"] == approx(error, rel=1e-3)


def small(name):
    import transformers

    sizes = {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    if name == "bert":
        return transformers.BertModel(transformers.BertConfig(**sizes, intermediate_size=32))
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2LMHeadModel(config)


@pytest.mark.parametrize("name", ["bert", "gpt2"])
def test_hidden_tokens_are_left_out(name):
    model, tokens, lengths = small(name), torch.randint(50, (12, 12)), torch.randint(2, 13, (12,))
    peer, mask = copy.deepcopy(model), (torch.arange(12) < lengths[:, None]).long()
    result = prune(model, [{"input_ids": tokens, "attention_mask": mask}], 0.5)
    unpadded = [row[None, :length] for row, length in zip(tokens, lengths, strict=True)]
    assert result.errors == approx(prune(peer, unpadded, 0.5).errors, rel=1e-2)


def test_gpt2_is_pruned_along_its_inputs_and_keeps_its_tied_head():
    model, caches = small("gpt2"), []
    embedding = model.lm_head.weight.clone()
    model.transformer.register_forward_hook(lambda m, a, out: caches.append(list(out.keys())))
    result = prune(model, torch.randint(50, (3, 8, 10)).unbind(), pattern="2:4")
    assert len(result.masks) == 8 and caches[0] == ["last_hidden_state"]
    for name, mask in result.masks.items():
        weight = model.get_submodule(name).weight
        assert torch.equal(mask, weight != 0) and (mask.T.reshape(-1, 4).sum(1) == 2).all()
    assert result.skipped["lm_head"] == "tied to the embedding transformer.wte"
    assert torch.equal(model.lm_head.weight, embedding)


def test_a_positional_mask_and_a_decoders_tokens():
    class Pair(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(8, 4)

        def forward(self, x, attention_mask, decoder_input_ids=None):
            return F.relu(self.layer(x))

    dense, X, mask = Pair(), torch.randn(5, 6, 8), torch.rand(5, 6) < 0.5
    additive = torch.zeros(5, 6).masked_fill(~mask, -torch.inf)
    for batch, seen in (((X, mask), X[mask]), ((X, additive), X[mask]), ((X, mask, mask), X)):
        model, peer = copy.deepcopy(dense), copy.deepcopy(dense.layer)
        prune(model, [batch], 0.5), prune(peer, seen, 0.5)
        assert torch.equal(model.layer.weight, peer.weight)
