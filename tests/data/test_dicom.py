import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid

from learnfbp.data import ImageFolder

pytestmark = pytest.mark.quick


def dataset(**tags):
    data = pydicom.Dataset()
    data.update({name: value for name, value in tags.items() if value is not None})
    return data


def write(path, pixels, bits=16, encoded=None, **tags):
    usual = {"SOPClassUID": uid.CTImageStorage, "Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": -1000}
    data = dataset(SOPInstanceUID=uid.generate_uid(), **usual | tags)
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    if pixels is not None:
        data.set_pixel_data(pixels, "RGB" if pixels.shape[-1] == 3 else "MONOCHROME2", bits)
    if encoded:
        data.file_meta.TransferSyntaxUID, data.PixelData = encoded[0], pydicom.encaps.encapsulate(encoded[1:])
        data["PixelData"].VR, data["PixelData"].is_undefined_length = "OB", True
    data.save_as(path, enforce_file_format=True)


def even(value, dtype=np.int16):
    return np.full((12, 12), value, dtype)


def hounsfield(folder):
    source = ImageFolder(folder, (0, 0, 1))
    means = source.images("test", range(source.count("test")), 8).double().mean((1, 2))
    return ((means * 81.35858 - 20) / 0.01998).round().tolist()


def test_only_slices_count_and_they_are_sorted_along_the_body(tmp_path, cli):
    for name, height in zip("abcdef", (3, 0, 5, 1, 4, 2), strict=True):
        write(tmp_path / f"{name}.dcm", even(1000 + height), ImagePositionPatient=[0, 0, 2.5 * height])
    write(tmp_path / "scout.dcm", even(7), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    write(tmp_path / "dose1.dcm", even(7), ImageType=["DERIVED", "SECONDARY", "SCREEN SAVE"])
    write(tmp_path / "dose2.dcm", even(7), SOPClassUID=uid.SecondaryCaptureImageStorage, RescaleIntercept=None)
    write(tmp_path / "colour.dcm", np.zeros((12, 12, 3), np.uint8), 8)
    write(tmp_path / "raw.dcm", None, SOPClassUID=uid.RawDataStorage)
    write(tmp_path / "dose.dcm", even(7), SOPClassUID=uid.RTDoseStorage, Modality="RTDOSE")
    assert hounsfield(tmp_path) == [0, 1, 2, 3, 4, 5]
    small = ["geometry.image_size=8", "geometry.angles=16", "fit=analytic", "compare=[]"]
    printed = cli("train", "data=images", f"data.root={tmp_path}", *small)
    assert "Found 6 images" in printed and "Skipped 6 files" in printed and "1 localizer" in printed


def test_enhanced_ct_has_a_rescale_and_a_place_for_each_frame(tmp_path):
    groups = [
        dataset(
            PixelValueTransformationSequence=[dataset(RescaleSlope=slope, RescaleIntercept=-100)],
            PlanePositionSequence=[dataset(ImagePositionPatient=[0, 0, slope])],
        )
        for slope in (3, 1, 2)
    ]
    tags = {"SharedFunctionalGroupsSequence": [dataset()], "PerFrameFunctionalGroupsSequence": groups}
    tags |= {"SOPClassUID": uid.EnhancedCTImageStorage, "RescaleSlope": None, "RescaleIntercept": None}
    write(tmp_path / "a.dcm", np.stack([even(100)] * 3), **tags)
    assert hounsfield(tmp_path) == [0, 100, 200]


@pytest.mark.parametrize(("unit", "slope"), [("US", 1e-4), ("MGML", 1), ("Z_EFF", 0.1)])
def test_values_in_another_unit_than_hounsfields_are_kept(tmp_path, unit, slope):
    stored = np.arange(144, dtype=np.int16).reshape(12, 12)
    write(tmp_path / "a.dcm", stored, RescaleType=unit, RescaleSlope=slope, RescaleIntercept=-0.5)
    np.testing.assert_allclose(ImageFolder(tmp_path).images("test", [0], 12)[0], stored * slope - 0.5, atol=1e-5)


def test_a_scanners_scale_means_hounsfield_units_where_the_unit_is_unspecified(tmp_path):
    write(tmp_path / "a.dcm", even(1064), RescaleType="US", RescaleIntercept=-1024)
    assert hounsfield(tmp_path) == [40]


ENCODERS = {
    uid.JPEGLosslessSV1: lambda values, bits: imagecodecs.jpeg8_encode(values, lossless=True, bitspersample=bits),
    uid.JPEGLossless: lambda values, bits: imagecodecs.jpeg8_encode(
        values, lossless=True, predictor=4, bitspersample=bits
    ),
    uid.JPEGLSLossless: lambda values, _: imagecodecs.jpegls_encode(values),
}


@pytest.mark.parametrize("syntax", ENCODERS, ids=lambda syntax: syntax.keyword)
@pytest.mark.parametrize(
    ("bits", "dtype", "stored"), [(16, np.int16, -300), (12, np.int16, -300), (12, np.uint16, 3000)]
)
def test_lossless_jpeg(tmp_path, syntax, bits, dtype, stored):
    frames = np.stack([even(stored, dtype), even(40, dtype)])
    encoded = [ENCODERS[syntax]((frame.astype(int) % 2**bits).astype(np.uint16), bits) for frame in frames]
    write(tmp_path / "a.dcm", frames, bits, [syntax, *encoded], RescaleIntercept=-10)
    assert hounsfield(tmp_path) == [stored - 10, 30]
