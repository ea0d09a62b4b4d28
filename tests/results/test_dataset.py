import sys

import numpy as np
import pytest

from tests.results.made_up import made_up

arviz = pytest.importorskip("arviz")
xarray = pytest.importorskip("xarray")


def test_arviz_reads_the_dataset():
    result = made_up({"mu": np.array(3.0), "layer": {"w": np.zeros((2, 3))}})
    data = result.to_xarray(num_chains=4)
    assert data["layer.w"].dims == ("chain", "draw", "layer.w_dim_0", "layer.w_dim_1")
    np.testing.assert_array_equal(data["mu"].sel(chain=1), result.draws["mu"][10:20])
    table = arviz.summary(data, round_to="none")
    assert len(table) == 7
    assert table.loc["mu", "mean"] == pytest.approx(result.draws["mu"].mean(), rel=1e-5)
    assert np.isfinite(table["r_hat"]).all()
    assert arviz.ess(result.to_xarray())["mu"] > 10


def test_awkward_names_survive_netcdf(tmp_path):
    result = made_up({"draw": np.zeros(2), "a/b": np.array(0.0), "a": {"b": np.array(1.0)}}, log_evidence=None)
    result.to_xarray().to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    with xarray.open_dataset(tmp_path / "draws.nc", engine="h5netcdf") as data:
        assert set(data.data_vars) == {"a.b", "a.b_", "draw_"}
        assert (data.sizes["chain"], data.sizes["draw"]) == (1, 40)
        assert (data.attrs["guarantee"], data.attrs["warnings"]) == ("regenerative", "A doubt.")


def test_mistakes_are_named(monkeypatch):
    with pytest.raises(ValueError, match="must divide the 40 draws"):
        made_up(np.zeros(2)).to_xarray(num_chains=3)
    with pytest.raises(ValueError, match="num_draws"):
        made_up(np.zeros(2), draws=np.zeros((0, 2))).to_xarray()
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"jaxsamplers\[xarray\]"):
        made_up(np.zeros(2)).to_xarray()
