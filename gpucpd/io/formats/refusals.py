"""Formats that are known and not read, each with the way to convert it."""

import re

from gpucpd.io.source import Source

_UNPICKLE = "and nothing is unpickled; if you trust it, convert it with "
_PYTORCH = (
    f"a PyTorch file, which is a pickle, {_UNPICKLE}"
    "safetensors.torch.save_file({'x': torch.load(path, weights_only=True)}, 'x.safetensors'), "
    "leaving out the braces if it holds a dictionary of tensors"
)
_AS_TABLE = "save it as .xlsx or CSV"
_AS_ARRAY = "read it with its own library, and pass the array or save it with numpy.save"
_UNPACK = "unpack it first"

_BY_MEMBER = {
    r"(.*/)?data\.pkl": _PYTORCH,
    r"content\.xml": f"an OpenDocument file; {_AS_TABLE}",
    r"xl/workbook\.bin": f"a binary Excel workbook (.xlsb); {_AS_TABLE}",
    r"word/document\.xml": f"a Word document; copy its table to a spreadsheet and {_AS_TABLE}",
    r"(.*/)?(zarr\.json|\.zarray)": f"a zipped Zarr store; {_UNPACK}",
}
_BY_START = {
    rb"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46": _PYTORCH,
    rb"\x80[\x02-\x05]": f"a Python pickle, {_UNPICKLE}numpy.save",
    rb"\xd0\xcf\x11\xe0": f"an Excel 97-2003 (.xls) or encrypted Office file; {_AS_TABLE}",
    rb"ARROW1|FEA1": "an Arrow or Feather file; pass pandas.read_feather(path) to gpucpd.load",
    rb"SQLite format 3": "an SQLite database; pass pandas.read_sql(...) to gpucpd.load",
    rb"\$FL[23]@": "an SPSS file; pass pandas.read_spss(path) to gpucpd.load",
    rb"<stata_dta>": "a Stata file; pass pandas.read_stata(path) to gpucpd.load",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS file; pass pandas.read_sas(path) to gpucpd.load",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it with h4toh5",
    rb"GRIB.{3}[\x01\x02]": "a GRIB file; convert it to NetCDF",
    rb".{128}DICM": "a DICOM file; convert the series to NIfTI",
    rb".{344}ni1\0": "the header of a NIfTI pair; save the pair as one .nii file",
    rb"SIMPLE  =": f"a FITS file; {_AS_ARRAY}",
    rb"NRRD000": f"an NRRD file; {_AS_ARRAY}",
    rb"GGUF[\x01-\x09]": f"a GGUF file; {_AS_ARRAY}",
    rb"ENVI\r?\n": f"an ENVI header; {_AS_ARRAY}",
    rb"##TITLE=": f"a JCAMP-DX file; {_AS_ARRAY}",
    rb"%%MatrixMarket": "a Matrix Market file; read it with scipy.io.mmread",
    rb"# Created by Octave|Octave-1-": "in Octave's own format; write it with save -v7",
    rb"\x89PNG": f"a PNG picture; {_AS_ARRAY}",
    rb"\xff\xd8\xff": f"a JPEG picture; {_AS_ARRAY}",
    rb"GIF8[79]a": f"a GIF picture; {_AS_ARRAY}",
    rb"\0.{3}ftyp": f"an MP4 or QuickTime file; {_AS_ARRAY}",
    rb"RIFF.{4}(WAVE|AVI )": f"a WAV or AVI file; {_AS_ARRAY}",
    rb"%PDF-": "a PDF document; export the numbers as CSV",
    rb"\s*<(\?xml|(?i:!doctype|html))": f"an XML or HTML document; {_AS_TABLE}",
    rb'\s*(\{\s*"|\[\s*[\[{])': "JSON; read it, and pass the array, or a DataFrame to gpucpd.load",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
    rb".{257}ustar": f"a tar archive; {_UNPACK}",
    rb"7z\xbc\xaf": f"a 7-Zip archive; {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
}


def refuse_if_known(source: Source) -> None:
    for pattern, what in _BY_MEMBER.items():
        if any(re.fullmatch(pattern, name) for name in source.members):
            raise ValueError(f"it is {what}")
    for signature, what in _BY_START.items():
        if re.match(signature, source.inflated_head, re.DOTALL):
            raise ValueError(f"it is {what}")
