from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_no_source_folder_has_more_than_sixteen_files():
    sources = [*ROOT.glob("streamhawkes/**/*.py"), *ROOT.glob("adapters/**/*.py")]
    sizes = Counter(path.parent.relative_to(ROOT).as_posix() for path in sources)
    assert len(sizes) > 30
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}
