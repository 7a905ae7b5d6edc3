"""Writes a workbook's XML as different programs do. openpyxl has only one way."""

import io
import zipfile
from xml.sax.saxutils import escape

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
PARTS = {
    "[Content_Types].xml": '<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types">'
    f'<Override PartName="/xl/workbook.xml" ContentType="{TYPE}.sheet.main+xml"/>'
    f'<Override PartName="/xl/sharedStrings.xml" ContentType="{TYPE}.sharedStrings+xml"/></Types>',
    "xl/workbook.xml": f'<workbook xmlns="{MAIN}" xmlns:r="{LINKS}">'
    '<sheets><sheet name="Sheet" sheetId="1" r:id="rId1"/></sheets></workbook>',
    "xl/_rels/workbook.xml.rels": '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
    f'<Relationship Id="rId1" Type="{LINKS}/worksheet" Target="sheet.xml"/></Relationships>',
}


def written(rows, way):
    """Texts are `shared` or `inline`. In a `prefixed` sheet they are shared, and its cells do not give their place.
    In a `late` one they give it after their type."""
    shared = {}

    def cell(text, line, column):
        place = "" if way == "prefixed" else f' r="{chr(65 + column)}{line}"'
        if text.isdecimal():
            return f"<c{place}><v>{text}</v></c>"
        if way == "inline":
            return f'<c{place} t="inlineStr"><is><t>{escape(text)}</t></is></c>'
        attributes = f' t="s"{place}' if way == "late" else f'{place} t="s"'
        return f"<c{attributes}><v>{shared.setdefault(text, len(shared))}</v></c>"

    lines = ("".join(cell(text, line, k) for k, text in enumerate(row)) for line, row in enumerate(rows, 1))
    data = "".join(f"<row>{line}</row>" for line in lines)
    texts = "".join(f"<si><t>{escape(text)}</t></si>" for text in shared)
    parts = {
        "xl/sheet.xml": f'<worksheet xmlns="{MAIN}"><sheetData>{data}</sheetData></worksheet>',
        "xl/sharedStrings.xml": f'<sst xmlns="{MAIN}">{texts}</sst>',
    }
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, xml in (PARTS | parts).items():
            if way == "prefixed" and name in parts:
                xml = xml.replace("<", "<x:").replace("<x:/", "</x:").replace("xmlns=", "xmlns:x=")
            archive.writestr(name, xml)
    return file.getvalue()
