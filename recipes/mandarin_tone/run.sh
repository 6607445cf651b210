#!/usr/bin/env bash
# Mandarin speech recognition with tone rescoring, from a corpus to error rates.
#
#   run.sh                       synthetic speech: checks the installation
#   run.sh --corpus commonvoice --corpus-dir DIR --lm-text FILE
#   run.sh ... --stage decode --stop-stage rescore
#   run.sh ... --only f0-streams
#
# A command is skipped while its options and the contents of its inputs are
# unchanged. Edit lang/lexicon.txt or lm/lm.arpa and run again: the edit
# stays, and what depends on it is rebuilt.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

stage=                    # STAGE: The first stage, by name or number.
stop_stage=               # STAGE: The last stage.
only=                     # STAGE: Just this stage, and any that it needs and that never ran.
list_stages=false         # Print the chosen stages, and run nothing.
exp_dir=$here/exp         # DIR: Where everything is written.
config=                   # FILE: YAML with any of these options.
nj=                       # N: Local processes; by default, one a core if memory allows.
training_nj=              # N: Processes and threads for neural training; by default, --nj.
scheduler=                # ADDRESS: Work on this Dask cluster instead.

# conf/synthetic.yaml lowers a few of the defaults below for the synthetic corpus.
corpus=synthetic          # synthetic, commonvoice, thchs30, aishell, aishell3 or kaldi.
corpus_dir=               # DIR: Where the corpus is.
download=false            # Fetch thchs30, aishell or aishell3 into --corpus-dir first.

lm_text=                  # FILE: Extra language model text, one sentence a line.
arpa=                     # FILE: Your own ARPA model, in place of one trained here.
pinyin_overrides=         # FILE: Lines of 'word pinyin ...' that replace our readings.
vocabulary=40000          # How many words of two or more characters to keep.
lm_order=3                # The n-gram order.
lm_prune=1e-6             # The entropy pruning threshold; 0 for none.
units=initial-final       # initial-final or phoneme.

tracker=rapt              # The pitch tracker: rapt, praat or kaldi.
gaussians=16              # Gaussians an HMM state.
gmm_pitch_weight=0.0      # The weight of the HMM-GMM's normalised F0 stream.
baum_welch=false          # Train the HMM-GMM on posteriors, not best paths.

beam=13.0                 # The search beam.
lattice_beam=7.0          # The lattice beam.
max_active=2000           # The most states that stay active in a frame.
boundary_candidates=false # Let syllables begin only at prosodic boundaries.
phrase_final=0.0          # No word runs past a syllable this many deviations long.
class_bigram=false        # Decode with a bigram on words' last and first characters.

tdnn_epochs=24            # Passes over the corpus for the neural acoustic model.
scorer_epochs=28          # Passes over the corpus for the neural scorer.
device=cpu                # The torch device for neural training.
seed=0                    # The seed for augmentation and neural training.

# shellcheck source=local/parse_options.sh
. "$here/../../local/parse_options.sh"

# `wanted`, `log` and `run` are in ../../local/stages.sh. Without its `run`, each command below
# works alone, in any shell and on any paths.
exp=$exp_dir
local=$here/local
jobs=(--nj "$nj" ${scheduler:+--scheduler "$scheduler"})
training_jobs=(--nj "${training_nj:-$nj}" ${scheduler:+--scheduler "$scheduler"})
beams=(--beam "$beam" --lattice-beam "$lattice_beam" --max-active "$max_active")
search=("${beams[@]}")
if $boundary_candidates || [ "$phrase_final" != 0.0 ]; then
  search+=(--boundary-data "$exp/align/cuts_train.jsonl.gz"
    --boundary-candidates "$boundary_candidates" --phrase-final "$phrase_final")
fi

if wanted 1 corpus; then
  log "Stage 1: lhotse manifests with words, pinyin and speakers"
  if $download; then
    tonek2 download-data --corpus "$corpus" --out "$corpus_dir"
  fi
  run tonek2 prepare-data --corpus "$corpus" --corpus-dir "$corpus_dir" --out "$exp/corpus"
fi

if wanted 2 lang --needs corpus; then
  log "Stage 2: the vocabulary, its readings, and the lang directory"
  run tonek2 prepare-dict --data "$exp/corpus/recordings_train.jsonl.gz" \
    --lm-text "$lm_text" --arpa "$arpa" --pinyin-overrides "$pinyin_overrides" \
    --vocabulary "$vocabulary" --units "$units" "${jobs[@]}" --out "$exp/lang"
  run tonek2 prepare-lang --lexicon "$exp/lang/lexicon.txt" --units "$units" --out "$exp/lang"
fi

if wanted 3 lm --needs lang; then
  log "Stage 3: an ARPA n-gram"
  run tonek2 train-lm --text "$exp/lang/lm_text.txt" --order "$lm_order" --prune "$lm_prune" \
    --arpa "$arpa" --out "$exp/lm/lm.arpa"
fi

if wanted 4 features --needs corpus; then
  log "Stage 4: filter bank and pitch features"
  run tonek2 make-fbank-pitch --tracker "$tracker" "${jobs[@]}" \
    --data "$exp/corpus/recordings_train.jsonl.gz" \
    --data "$exp/corpus/recordings_dev.jsonl.gz" \
    --data "$exp/corpus/recordings_test.jsonl.gz" --out "$exp/features"
fi

if wanted 5 gmm --needs lang features; then
  log "Stage 5: a monophone HMM-GMM, from a flat start"
  run tonek2 train-mono --data "$exp/features/cuts_train.jsonl.gz" --lang "$exp/lang" \
    --gaussians "$gaussians" --pitch-weight "$gmm_pitch_weight" --baum-welch "$baum_welch" \
    "${jobs[@]}" --out "$exp/gmm/model.safetensors"
fi

if wanted 6 align --needs gmm; then
  log "Stage 6: alignments, as lhotse items and CTMs"
  run tonek2 align-si --model "$exp/gmm/model.safetensors" --lang "$exp/lang" "${jobs[@]}" \
    --data "$exp/features/cuts_train.jsonl.gz" \
    --data "$exp/features/cuts_dev.jsonl.gz" \
    --data "$exp/features/cuts_test.jsonl.gz" --out "$exp/align"
fi

if wanted 7 graph --needs lm; then
  log "Stage 7: the lexicon and the language model as one k2 graph"
  grammar=(--arpa "$exp/lm/lm.arpa")
  if $class_bigram; then
    grammar=(--class-bigram "$exp/lang/lm_text.txt")
  fi
  run tonek2 mkgraph --lang "$exp/lang" "${grammar[@]}" --out "$exp/graph/LG.safetensors"
fi

if wanted 8 decode --needs align graph; then
  log "Stage 8: word lattices of dev and test, from the HMM-GMM"
  run tonek2 decode --model "$exp/gmm/model.safetensors" --lang "$exp/lang" \
    --graph "$exp/graph/LG.safetensors" "${search[@]}" "${jobs[@]}" \
    --data "$exp/features/cuts_dev.jsonl.gz" \
    --data "$exp/features/cuts_test.jsonl.gz" --out "$exp/decode"
fi

if wanted 9 prosody --needs align; then
  log "Stage 9: word, syllable and tone GMMs"
  run tonek2 train --scorer backoff --data "$exp/align/cuts_train.jsonl.gz" --held-out 0 \
    --normalisation speaker --tracker "$tracker" "${jobs[@]}" \
    --out "$exp/prosody/model.safetensors" >&2
fi

if wanted 10 rescore --needs decode prosody; then
  log "Stage 10: every backoff chain, tuned on dev and scored on test (Lei and Ostendorf)"
  run "$local/compare_chains.py" --data "$exp"/align/cuts_{dev,test}.jsonl.gz \
    --lang "$exp/lang" --lattices "$exp"/decode/{dev,test} \
    --scorer "$exp/prosody/model.safetensors" "${jobs[@]}" --out "$exp/rescore"
fi

if wanted 11 augment --needs corpus; then
  log "Stage 11: the training speech at other speeds, in other voices and through other channels"
  run tonek2 perturb-data --data "$exp/corpus/recordings_train.jsonl.gz" \
    --tracker "$tracker" --seed "$seed" "${jobs[@]}" --out "$exp/augment"
fi

if wanted 12 tdnn --needs align augment; then
  log "Stage 12: a neural acoustic model"
  run tonek2 train-tdnn --data "$exp/align/cuts_train.jsonl.gz" --augmented "$exp/augment" \
    --phones "$exp/lang/phones.txt" --epochs "$tdnn_epochs" --seed "$seed" --device "$device" \
    "${training_jobs[@]}" --out "$exp/tdnn/model.safetensors"
fi

if wanted 13 scorer --needs align augment; then
  log "Stage 13: the neural tone scorer"
  run tonek2 train --scorer neural --data "$exp/align/cuts_train.jsonl.gz" --held-out 0 \
    --augmented "$exp/augment" --tracker "$tracker" --epochs "$scorer_epochs" --seed "$seed" \
    --device "$device" "${training_jobs[@]}" --out "$exp/scorer/model.safetensors" >&2
fi

if wanted 14 decode-tdnn --needs tdnn graph; then
  log "Stage 14: word lattices of dev and test, from the neural model"
  run tonek2 decode --model "$exp/tdnn/model.safetensors" --lang "$exp/lang" \
    --graph "$exp/graph/LG.safetensors" "${search[@]}" "${jobs[@]}" \
    --data "$exp/features/cuts_dev.jsonl.gz" \
    --data "$exp/features/cuts_test.jsonl.gz" --out "$exp/decode-tdnn"
fi

if wanted 15 rescore-tdnn --needs decode decode-tdnn scorer; then
  log "Stage 15: the neural scorer on both first passes; the final system's text and report"
  run "$local/compare_neural.py" --data "$exp"/align/cuts_{dev,test}.jsonl.gz \
    --lang "$exp/lang" --scorer "$exp/scorer/model.safetensors" \
    --baseline gmm "$exp"/decode/{dev,test} --first-pass tdnn "$exp"/decode-tdnn/{dev,test} \
    --bounds "${jobs[@]}" --out "$exp/rescore-tdnn"
  run tonek2 rescore --data "$exp/features/cuts_test.jsonl.gz" --lang "$exp/lang" \
    --lattices "$exp/decode-tdnn/test" --kaldi-model "$exp/decode-tdnn/transitions.txt" \
    --model "$exp/scorer/model.safetensors" --weights "$exp/rescore-tdnn/weights.json" \
    --no-lattices "${jobs[@]}" --out "$exp/rescore-tdnn/test"
  run tonek2 report "$exp/rescore-tdnn/test" --out "$exp/rescore-tdnn/report.html"
fi

if wanted 16 tdnn-no-pitch --extra --needs align augment; then
  log "Stage 16: a neural acoustic model that does not hear pitch"
  run tonek2 train-tdnn --data "$exp/align/cuts_train.jsonl.gz" --augmented "$exp/augment" \
    --phones "$exp/lang/phones.txt" --epochs "$tdnn_epochs" --seed "$seed" --device "$device" \
    --no-pitch "${training_jobs[@]}" --out "$exp/tdnn-no-pitch/model.safetensors"
fi

if wanted 17 rescore-no-pitch --extra --needs tdnn-no-pitch graph scorer; then
  log "Stage 17: the neural scorer's gain on that model"
  run tonek2 decode --model "$exp/tdnn-no-pitch/model.safetensors" --lang "$exp/lang" \
    --graph "$exp/graph/LG.safetensors" "${beams[@]}" "${jobs[@]}" \
    --data "$exp/features/cuts_dev.jsonl.gz" \
    --data "$exp/features/cuts_test.jsonl.gz" --out "$exp/rescore-no-pitch"
  run "$local/compare_neural.py" --data "$exp"/align/cuts_{dev,test}.jsonl.gz \
    --lang "$exp/lang" --scorer "$exp/scorer/model.safetensors" \
    --first-pass "tdnn without pitch" "$exp"/rescore-no-pitch/{dev,test} \
    "${jobs[@]}" --out "$exp/rescore-no-pitch"
  tonek2 show-results "$exp/rescore-no-pitch"
fi

if wanted 18 ctc --extra --needs tdnn; then
  log "Stage 18: a CTC model, from the neural model's encoder"
  run tonek2 train-tdnn --data "$exp/align/cuts_train.jsonl.gz" --augmented "$exp/augment" \
    --phones "$exp/lang/phones.txt" --epochs "$tdnn_epochs" --seed "$seed" --device "$device" \
    --ctc-from "$exp/tdnn/model.safetensors" "${training_jobs[@]}" --out "$exp/ctc/model.safetensors"
fi

if wanted 19 rescore-ctc --extra --needs ctc graph scorer; then
  log "Stage 19: the neural scorer's gain on the CTC model, through the icefall entry point"
  run "$local/compare_ctc.py" --data "$exp"/align/cuts_{dev,test}.jsonl.gz --lang "$exp/lang" \
    --model "$exp/ctc/model.safetensors" --graph "$exp/graph/LG.safetensors" "${beams[@]}" \
    --scorer "$exp/scorer/model.safetensors" "${jobs[@]}" --out "$exp/rescore-ctc"
  tonek2 show-results "$exp/rescore-ctc"
fi

if wanted 20 f0-streams --extra --needs lang features; then
  log "Stage 20: F0 and its derivatives as HMM streams (Liu et al., 1998)"
  run "$local/f0_streams.py" --train "$exp/features/cuts_train.jsonl.gz" \
    --data "$exp"/features/cuts_{dev,test}.jsonl.gz --pinyin "$exp/lang/pinyin.tsv" \
    --gaussians "$gaussians" "${jobs[@]}" --out "$exp/f0-streams"
  tonek2 show-results "$exp/f0-streams"
fi

if wanted 21 tone-classifier --extra --needs decode; then
  log "Stage 21: Gaussian mixture tone models (Liu et al., 1999)"
  run "$local/tone_classifier.py" --train "$exp/align/cuts_train.jsonl.gz" \
    --data "$exp"/align/cuts_{dev,test}.jsonl.gz --lang "$exp/lang" \
    --lattices "$exp"/decode/{dev,test} "${jobs[@]}" --out "$exp/tone-classifier"
  tonek2 show-results "$exp/tone-classifier"
fi

if wanted 22 boundaries --extra --needs align graph; then
  log "Stage 22: prosodic boundaries for faster search (Hsieh et al., 1996)"
  run "$local/boundaries.py" --train "$exp/align/cuts_train.jsonl.gz" \
    --test "$exp/align/cuts_test.jsonl.gz" --model "$exp/gmm/model.safetensors" \
    --lang "$exp/lang" --graph "$exp/graph/LG.safetensors" "${beams[@]}" \
    --lm-text "$exp/lang/lm_text.txt" --pinyin "$exp/lang/pinyin.tsv" --units "$units" \
    --out "$exp/boundaries"
  tonek2 show-results "$exp/boundaries"
fi

if wanted 23 package --extra --needs tdnn scorer; then
  log "Stage 23: the two models from which those of tonek2/models start"
  cp "$exp/scorer/model.safetensors" "$exp/package/scorer.safetensors"
  cp "$exp/tdnn/model.safetensors" "$exp/package/acoustic.safetensors"
fi

if wanted 24 rescore-vectors --extra --needs decode scorer; then
  log "Stage 24: every backoff chain again, on the neural scorer's syllable vectors"
  run tonek2 train --scorer backoff --data "$exp/align/cuts_train.jsonl.gz" --held-out 0 \
    --vectors "$exp/scorer/model.safetensors" --normalisation speaker "${jobs[@]}" \
    --out "$exp/rescore-vectors/levels.safetensors" >&2
  run "$local/compare_chains.py" --data "$exp"/align/cuts_{dev,test}.jsonl.gz \
    --lang "$exp/lang" --lattices "$exp"/decode/{dev,test} \
    --scorer "$exp/rescore-vectors/levels.safetensors" "${jobs[@]}" --out "$exp/rescore-vectors"
  tonek2 show-results "$exp/rescore-vectors"
fi

end_stage

if [[ " $wanted_stages " =~ " rescore"(-tdnn)?" " ]]; then
  "$python" "$local/summary.py" "$exp"
fi
if [ "$corpus" = synthetic ]; then
  echo "This speech is synthetic. It only checks the installation, and says nothing of accuracy."
fi
