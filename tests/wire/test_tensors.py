import pytest

import asyncfl
from support import needs
from support.codec import round_trip, to_bytes

torch = needs.module("torch")


@pytest.mark.parametrize("name", ["float16", "bfloat16", "float32", "float64", "int64", "uint8", "bool", "complex64"])
@pytest.mark.parametrize("shape", [(), (0, 3), (2, 3)])
def test_tensors_keep_their_dtype_shape_and_values(name, shape):
    tensor = (torch.rand(shape) * 9).to(getattr(torch, name))
    copy = round_trip(tensor)
    assert (type(copy), copy.dtype, copy.shape) == (torch.Tensor, tensor.dtype, tensor.shape)
    assert torch.equal(copy, tensor) and copy.data_ptr() % 64 == 0


def test_views_and_tensors_in_a_graph_arrive_as_separate_leaves():
    base = torch.arange(12.0).reshape(3, 4).requires_grad_()
    sent = [base, base.T, (base * 2)[:, 1], torch.nn.Parameter(base.detach()), torch.tensor([1j]).conj()]
    copies = round_trip(sent)
    assert all(torch.equal(copy, tensor) and copy.is_leaf for copy, tensor in zip(copies, sent, strict=True))
    assert [copy.requires_grad for copy in copies] == [True, True, True, True, False]
    assert type(copies[3]) is torch.nn.Parameter
    copies[0].detach().zero_()
    assert copies[1].sum() == base.sum() == 66


def test_a_state_dict_loads_with_its_layer_versions():
    network = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2))
    network(torch.rand(4, 3))
    copy = round_trip(network.state_dict())
    assert copy._metadata == network.state_dict()._metadata
    other = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2))
    other.load_state_dict(copy)
    assert other[1].num_batches_tracked == 1 and torch.equal(other[0].weight, network[0].weight)


def test_a_module_or_a_sparse_tensor_is_refused_with_its_path():
    with pytest.raises(asyncfl.CodecError, match=r"value\['net'\]: its type is Linear"):
        to_bytes({"net": torch.nn.Linear(1, 1)})
    with pytest.raises(asyncfl.CodecError, match=r"value\[0\]: only dense tensors"):
        to_bytes([torch.eye(2).to_sparse()])
