"""A minimal HTML parser for the tests of reports."""

from html.parser import HTMLParser


class ParsedHtml(HTMLParser):
    """The tag names, the text nodes, the ids, and the values of `src` and `href` in some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags = set()
        self.texts = []
        self.sources = []
        self.ids = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]
        self.ids += [value for name, value in attributes if name == "id"]

    def handle_data(self, data):
        self.texts.append(data)
