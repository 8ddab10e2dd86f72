import pytest

import asyncfl
from asyncfl.strategies import FedAvg, proximal_term
from support import needs

torch = needs.module("torch")


def network(seed=0):
    torch.manual_seed(seed)
    return torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4))


def state_after(batches):
    net = network(batches)
    for _ in range(batches):
        net(torch.randn(8, 3))
    return net.state_dict()


async def test_a_state_dict_comes_back_loadable_with_its_counter(step, make):
    old = state_after(0)
    result = await step(make(), old, [(state_after(batches), 1) for batches in (3, 4, 5)])
    assert type(result) is type(old)
    assert result._metadata == old._metadata
    assert [(k, t.dtype, t.shape) for k, t in result.items()] == [(k, t.dtype, t.shape) for k, t in old.items()]
    assert 3 <= result["1.num_batches_tracked"].item() <= 5
    network().load_state_dict(result)


async def test_an_optimizer_never_drives_a_running_variance_negative(step, make_optimizer):
    strategy, model = make_optimizer(learning_rate=2.0), network().state_dict()
    update = {**network().state_dict(), "1.running_var": torch.full([4], 1e-4), "1.weight": torch.full([4], 1e-4)}
    lowest_weight = 1
    for _ in range(5):
        model = await step(strategy, model, [(update, 1)])
        assert torch.equal(model["1.running_var"], update["1.running_var"])
        lowest_weight = min(lowest_weight, model["1.weight"].min())
    assert lowest_weight < 0  # a parameter with the same values does overshoot


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
async def test_half_precision_survives_and_does_not_overflow(step, make, dtype):
    top = torch.finfo(dtype).max
    old = torch.tensor([top, -top, 0], dtype=dtype)
    result = await step(make(), old, [(torch.tensor([top, -top, value], dtype=dtype), 50_000) for value in (1, 2, 3)])
    assert result.dtype == dtype
    assert result[:2].tolist() == [top, -top]
    assert 0 < result[2] <= 2


async def test_bfloat16_is_summed_in_higher_precision(step):
    one = torch.ones(1, dtype=torch.bfloat16)
    assert await step(FedAvg(), one, [(one, 1)] * 300 + [(one * 1.25, 1)] * 300) == 1.125


async def test_tensors_that_need_gradients_are_strided_or_share_storage(step, fold):
    def model(scale):
        base = scale * torch.arange(6.0).reshape(2, 3)
        grad = torch.ones(2, requires_grad=True) * scale
        views = {"base": base, "tied": base, "turned": base.t(), "row": base[1], "spread": base[1, :1].expand(4)}
        return {**views, "parameter": torch.nn.Parameter(base.clone()), "grad": grad}

    updates, expected = [(model(2), torch.tensor(3)), (model(6), 1)], model(3)
    called = await step(FedAvg(), model(0), updates)
    assert torch.equal(updates[0][0]["base"], model(2)["base"])
    folding = FedAvg().begin_fold(asyncfl.Updates(ldata=model(0)))
    for sender, update in enumerate(updates):
        folding.add(sender, update)
    for result in called, folding.result():
        for key, tensor in expected.items():
            assert torch.equal(result[key], tensor), key
            assert (type(result[key]), result[key].requires_grad) == (type(tensor), tensor.requires_grad)


@pytest.mark.parametrize("bad", [torch.full([2], torch.nan, dtype=torch.bfloat16), torch.ones(2).to_sparse()])
async def test_a_bad_tensor_is_left_out(step, caplog, bad):
    assert (await step(FedAvg(), torch.zeros(2), [(bad, 1), (torch.ones(2), 1)])).tolist() == [1, 1]
    assert "left out the update of node 1" in caplog.text


async def test_a_module_in_place_of_its_state_dict_is_explained(step):
    with pytest.raises(asyncfl.UsageError, match=r"such as a state_dict\(\), not a Sequential"):
        await step(FedAvg(), network(), [])


@pytest.mark.parametrize("distance", [0.0, 0.5])
def test_the_proximal_gradient_is_mu_times_the_distance(distance):
    net = network()
    received = {name: tensor - distance for name, tensor in net.state_dict().items()}
    term = proximal_term(net, received, mu=0.1)
    term.backward()
    assert term.item() == pytest.approx(0.05 * 24 * distance**2)
    for parameter in net.parameters():
        torch.testing.assert_close(parameter.grad, torch.full_like(parameter, 0.1 * distance))


def test_a_proximal_term_against_the_live_weights_is_refused():
    net = network()
    with pytest.raises(asyncfl.UsageError, match="would always be 0"):
        proximal_term(net, net.state_dict(), mu=0.1)
