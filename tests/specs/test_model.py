import pytest

from fusiglm import InputError
from fusiglm.io.studies.model_file import load_model, model_text, model_values


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "model.toml").write_text(text, encoding=encoding)
    return load_model(tmp_path / "model.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_defaults_are_filled_in_and_survive_a_round_trip(tmp_path, encoding):
    model = load(
        tmp_path, '[inputs]\nmask = "é.nii"\nrun = 1\n[first_level]\nhrf_model = "none"', encoding
    )
    assert (model.first_level.noise_model, model.first_level.signal_scaling) == ("auto", "percent")
    assert (model.inputs.mask, model.inputs.run) == (str(tmp_path / "é.nii"), ["1"])
    assert load(tmp_path, model_text(model_values(model))) == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '[first_level]\nhrf_modle = "spm"',
            "hrf_modle is an unknown key. Did you mean 'hrf_model'",
        ),
        ("[first_level]", "hrf_model is required"),
        ("[infrence]", "Did you mean 'inference'"),
        ("alpha = 0.1", r"Move it to \[inference\]"),
        ("[inference]\nalpha = 5", "alpha cannot be 5.*between 0 and 1"),
        (
            '[first_level]\nhrf_model = "spm"\nsmoothing_fwhm = true',
            "smoothing_fwhm cannot be True",
        ),
        ("[contrasts]\na = 3", "not a contrast"),
        ('[group]\nmethod = "mixed"\n[inference]\ncorrection = "tfce"', "'ols' statistic"),
        ("format_version = 2", "upgrade"),
        ("a = “b”", "not valid TOML.*straight quotes"),
    ],
)
def test_mistakes_name_the_file_the_key_and_the_remedy(tmp_path, text, message):
    with pytest.raises(InputError, match=f"model.toml.*{message}"):
        load(tmp_path, text)
