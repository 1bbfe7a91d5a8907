"""From summaries to what people read: tables, figures and the HTML page."""
