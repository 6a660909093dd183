"""A MkDocs hook. The site holds docs/ alone, so a link to another file becomes that file's path."""

import re
from pathlib import Path


def on_page_markdown(markdown, page, config, files):
    docs = Path(config.docs_dir).resolve()

    def rewrite(link):
        target = (Path(page.file.abs_src_path).parent / link["path"]).resolve()
        if target.is_relative_to(docs) or not target.exists():
            return link[0]  # MkDocs reports it if it is broken.
        return f"{link['text']} (`{target.relative_to(docs.parent)}` in the repository)"

    return re.sub(r"\[(?P<text>[^]]+)]\((?P<path>\.\./[^)#]+)[^)]*\)", rewrite, markdown)
