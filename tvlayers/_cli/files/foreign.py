"""Formats that people bring and that are not read here, each with a way to convert it."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Foreign:
    name: str
    suffixes: str
    remedy: str
    signature: bytes | None = None  # a pattern for the first bytes

    @property
    def advice(self) -> str:
        return f"is {self.name}, which is not read; convert it with {self.remedy}"


def _in_python(array: str) -> str:
    return f'`numpy.save("new.npy", {array})` in Python'


PHOTOGRAPH = Foreign(
    "a picture of another format",
    ".gif .heic .heif .avif .jxl .jp2 .pgm .ppm .exr",
    "ImageMagick: `magick IN new.tif`",
)

_KINDS = (
    PHOTOGRAPH,
    Foreign("a raw photograph", ".cr3 .raf .orf .rw2", "LibRaw: `dcraw_emu -T -6 IN`"),
    Foreign("DICOM", ".dcm .dicom .ima", "`dcm2niix FOLDER`, to NIfTI", rb".{128}DICM"),
    Foreign("MRC", ".mrc .mrcs .rec .ccp4", _in_python("mrcfile.read(IN)"), rb".{208}MAP[ \0]"),
    Foreign("a MATLAB file", ".mat", _in_python("scipy.io.loadmat(IN)[NAME]"), rb"MATLAB 5"),
    Foreign(
        "HDF5", ".h5 .hdf5 .ims", _in_python("h5py.File(IN)[NAME][...]"), rb"\x89HDF|MATLAB 7\.3"
    ),
    Foreign("netCDF", ".nc", _in_python("xarray.open_dataset(IN)[NAME]"), rb"CDF[\1\2\5]"),
    Foreign("FITS", ".fits .fit .fts .fits.gz", _in_python("astropy.io.fits.getdata(IN)")),
    Foreign("a NumPy archive", ".npz", _in_python("numpy.load(IN)[NAME]")),
    Foreign("a table", ".csv", _in_python('numpy.loadtxt(IN, delimiter=",")')),
    Foreign("a table", ".tsv", _in_python("numpy.loadtxt(IN)")),
    Foreign("a FreeSurfer or MINC volume", ".mgz .mgh .mnc", "`nib-convert IN new.nii`"),
    Foreign(
        "half of an Analyze or ENVI pair",
        ".hdr .img .img.gz",
        "`nib-convert IN new.nii` or, for a map, `gdal_translate IN new.tif`",
    ),
    Foreign(
        "NRRD or MetaImage",
        ".nrrd .nhdr .mha .mhd",
        '`SimpleITK.WriteImage(SimpleITK.ReadImage(IN), "new.nii")` in Python',
    ),
    Foreign(
        "a microscope's own format",
        ".czi .nd2 .lif .oib .oif .oir .vsi .zvi .dv .ics .dm3 .dm4",
        "Bio-Formats: `bfconvert IN new.ome.tif`",
    ),
    Foreign(
        "a map of another format",
        ".asc .bil .bip .bsq .dem .ecw .grb .grd .grib .grib2 .hdf .hgt .vrt",
        "GDAL: `gdal_translate IN new.tif`",
    ),
)


def kind_of(suffix: str, start: bytes) -> Foreign | None:
    """Return the format that the first bytes show, or else the extension."""
    by_content = [k for k in _KINDS if k.signature and re.match(k.signature, start, re.DOTALL)]
    by_name = [kind for kind in _KINDS if suffix.lower() in kind.suffixes.split()]
    return next(iter(by_content + by_name), None)
