#!/usr/bin/env bash
# Five stores of real text with one tokenizer, in out/. It needs Debian's dict-gcide, perl, vim and linux-libc-dev.
set -euo pipefail
mkdir -p out/text
zcat /usr/share/dictd/gcide.dict.dz > out/text/dictionary.txt
cat "$(python -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"/*.py > out/text/python.txt
cat /usr/include/linux/*.h > out/text/c.txt
find /usr/share/perl/ -name '*.pm' | sort | xargs cat > out/text/perl.txt
cat /usr/share/vim/vim*/doc/*.txt > out/text/manual.txt
wc -c out/text/*.txt

reading=(--text-unit paragraph --skip-broken)
lrplan prepare out/text/*.txt --out out/tokenizer --tokenizer bpe:1024 --max-tokens 1000 "${reading[@]}"
for name in dictionary python c perl manual; do
  lrplan prepare "out/text/$name.txt" --out "out/$name" --tokenizer out/tokenizer --max-tokens 1.5M --val-fraction 0.02 "${reading[@]}"
done
