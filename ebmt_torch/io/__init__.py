"""Files: character sets, safe writing, and the corpora that `data.` names."""
