"""The rules for columns, dates and attrition that readers, builders and designs share. Internal."""
