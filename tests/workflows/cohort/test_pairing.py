"""Which file belongs to which image: by names, or not at all."""

from itertools import product
from pathlib import Path

import pytest

from dipy_design.workflows.cohort._subjects import find_subjects


@pytest.fixture
def paired(tmp_path, monkeypatch):
    """Make the files; return each image's mask, or else why it has none."""
    monkeypatch.chdir(tmp_path)

    def pair(images, masks, names):
        for name in map(Path, names):
            name.parent.mkdir(exist_ok=True, parents=True)
            name.touch()
        return {
            Path(one.files["dwi"]).as_posix(): one.fault
            or Path(one.files["mask"]).as_posix()
            for one in find_subjects({"dwi": images, "mask": masks}, "out")
        }

    return pair


@pytest.mark.parametrize(
    "image, mask",
    [
        ("d/sub-0{0}/ses-0{1}/dwi.nii", "m/ses-0{1}/sub-0{0}.nii"),
        ("d/sub-{0}/sub-{0}_ses-{1}_dwi.nii", "m/ses-{1}_sub-{0}_mask.nii"),
        ("d/sub-1/ses-{0}/x_ses-{0}_run-0{1}.nii", "m/sub-1_ses-{0}_run-{1}.nii"),
        ("d/ses-{0}/x_ses-{0}_run-{1}.nii", "d/ses-{0}/x_ses-{0}_run-{1}.mask"),
        ("d/s{0}/v{1}/dwi.nii", "m/v{1}/s{0}.nii"),
        ("d/{0}/{1}/dwi.nii", "d/{0}/{1}/mask.nii"),
        ("d/sub-{0}/ses-{1}/dwi.nii", "m/sub-{0}.nii"),
    ],
)
def test_each_image_gets_its_own_file(paired, image, mask):
    right = {image.format(*k): mask.format(*k) for k in product((1, 2), repeat=2)}
    patterns = image.format("*", "*"), mask.format("*", "*")
    assert paired(*patterns, [*right, *right.values()]) == right


def test_names_decide_and_not_the_sorted_order(paired):
    right = {f"a/sub-{k}/sub-{k}_dwi.nii": f"m/{k}_mask.nii" for k in (1, 10)}
    names = [*right, *right.values()]
    assert paired("a/sub-*/sub-*_dwi.nii", "m/*_mask.nii", names) == right


def test_bare_numbers_in_two_places_are_not_certain(paired):
    numbers = list(product((1, 2), repeat=2))
    names = [f"{kind}/{a}/{b}/x.nii" for kind in "dm" for a, b in numbers]
    found = paired("d/*/*/x.nii", "m/*/*/x.nii", names)
    assert found["d/1/1/x.nii"] == "m/1/1/x.nii"
    assert "not certain" in found["d/1/2/x.nii"]


def test_a_missing_file_is_not_replaced_by_another(paired):
    images = [f"d/sub-{a}/ses-{b}/dwi.nii" for a, b in ((1, 1), (1, 2), (2, 1))]
    masks = ["m/ses-1/sub-1.nii", "m/ses-1/sub-2.nii"]
    found = paired("d/sub-*/ses-*/dwi.nii", "m/ses-*/sub-*.nii", images + masks)
    assert [found[images[0]], found[images[2]]] == masks
    assert found[images[1]].startswith("no files of")
