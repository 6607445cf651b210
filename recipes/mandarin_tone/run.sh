#!/usr/bin/env bash
# Mandarin speech recognition with tone rescoring, from a corpus to error rates.
#
#   run.sh                       synthetic speech: checks the installation
#   run.sh --corpus commonvoice --corpus-dir DIR --lm-text FILE --system large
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

# conf/large.yaml and conf/synthetic.yaml change a few defaults, for that system and that corpus.
system=small              # small trains from nothing; large, far better, stands on Whisper and BERT.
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
device=cpu                # The torch device for neural training and the large models.
seed=0                    # The seed for augmentation and neural training.

acoustic_model=trained    # Of the large system: trained on this corpus, or shipped.
large_epochs=5            # Passes over the corpus for the large scorer and aligner.
mmi_epochs=3              # Passes of sequence training after those.
shipped_utterances=1000   # With the shipped model, the tone GMMs learn from only so many.
language_model=default    # NAME: The BERT that rescores: its folder, or its name on the hub.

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

[[ $acoustic_model =~ ^(trained|shipped)$ ]] || die "--acoustic-model must be trained or shipped"

if wanted 1 corpus; then
  log "Stage 1: lhotse manifests with words, pinyin and speakers"
  if $download; then
    tonek2 download-data --corpus "$corpus" --out "$corpus_dir"
  fi
  run tonek2 prepare-data --corpus "$corpus" --corpus-dir "$corpus_dir" --out "$exp/corpus"
fi

if wanted 2 lang --system=small --needs corpus; then
  log "Stage 2: the vocabulary, its readings, and the lang directory"
  run tonek2 prepare-dict --data "$exp/corpus/recordings_train.jsonl.gz" \
    --lm-text "$lm_text" --arpa "$arpa" --pinyin-overrides "$pinyin_overrides" \
    --vocabulary "$vocabulary" --units "$units" "${jobs[@]}" --out "$exp/lang"
  run tonek2 prepare-lang --lexicon "$exp/lang/lexicon.txt" --units "$units" --out "$exp/lang"
fi

if wanted 3 lm --system=small --needs lang; then
  log "Stage 3: an ARPA n-gram"
  run tonek2 train-lm --text "$exp/lang/lm_text.txt" --order "$lm_order" --prune "$lm_prune" \
    --arpa "$arpa" --out "$exp/lm/lm.arpa"
fi

if wanted 4 features --system=small --needs corpus; then
  log "Stage 4: filter bank and pitch features"
  run tonek2 make-fbank-pitch --tracker "$tracker" "${jobs[@]}" \
    --data "$exp/corpus/recordings_train.jsonl.gz" \
    --data "$exp/corpus/recordings_dev.jsonl.gz" \
    --data "$exp/corpus/recordings_test.jsonl.gz" --out "$exp/features"
fi

if wanted 5 gmm --system=small --needs lang features; then
  log "Stage 5: a monophone HMM-GMM, from a flat start"
  run tonek2 train-mono --data "$exp/features/cuts_train.jsonl.gz" --lang "$exp/lang" \
    --gaussians "$gaussians" --pitch-weight "$gmm_pitch_weight" --baum-welch "$baum_welch" \
    "${jobs[@]}" --out "$exp/gmm/model.safetensors"
fi

if wanted 6 align --system=small --needs gmm; then
  log "Stage 6: alignments, as lhotse items and CTMs"
  run tonek2 align-si --model "$exp/gmm/model.safetensors" --lang "$exp/lang" "${jobs[@]}" \
    --data "$exp/features/cuts_train.jsonl.gz" \
    --data "$exp/features/cuts_dev.jsonl.gz" \
    --data "$exp/features/cuts_test.jsonl.gz" --out "$exp/align"
fi

if wanted 7 graph --system=small --needs lm; then
  log "Stage 7: the lexicon and the language model as one k2 graph"
  grammar=(--arpa "$exp/lm/lm.arpa")
  if $class_bigram; then
    grammar=(--class-bigram "$exp/lang/lm_text.txt")
  fi
  run tonek2 mkgraph --lang "$exp/lang" "${grammar[@]}" --out "$exp/graph/LG.safetensors"
fi

if wanted 8 decode --system=small --needs align graph; then
  log "Stage 8: word lattices of dev and test, from the HMM-GMM"
  run tonek2 decode --model "$exp/gmm/model.safetensors" --lang "$exp/lang" \
    --graph "$exp/graph/LG.safetensors" "${search[@]}" "${jobs[@]}" \
    --data "$exp/features/cuts_dev.jsonl.gz" \
    --data "$exp/features/cuts_test.jsonl.gz" --out "$exp/decode"
fi

if wanted 9 prosody --system=small --needs align; then
  log "Stage 9: word, syllable and tone GMMs"
  run tonek2 train --scorer backoff --data "$exp/align/cuts_train.jsonl.gz" --held-out 0 \
    --normalisation speaker --tracker "$tracker" "${jobs[@]}" \
    --out "$exp/prosody/model.safetensors" >&2
fi

if wanted 10 rescore --system=small --needs decode prosody; then
  log "Stage 10: every backoff chain, tuned on dev and scored on test (Lei and Ostendorf)"
  run "$local/compare_chains.py" --data "$exp"/align/cuts_{dev,test}.jsonl.gz \
    --lang "$exp/lang" --lattices "$exp"/decode/{dev,test} \
    --scorer "$exp/prosody/model.safetensors" "${jobs[@]}" --out "$exp/rescore"
fi

if wanted 11 augment --system=small --needs corpus; then
  log "Stage 11: the training speech at other speeds, in other voices and through other channels"
  run tonek2 perturb-data --data "$exp/corpus/recordings_train.jsonl.gz" \
    --tracker "$tracker" --seed "$seed" "${jobs[@]}" --out "$exp/augment"
fi

if wanted 12 tdnn --system=small --needs align augment; then
  log "Stage 12: a neural acoustic model"
  run tonek2 train-tdnn --data "$exp/align/cuts_train.jsonl.gz" --augmented "$exp/augment" \
    --phones "$exp/lang/phones.txt" --epochs "$tdnn_epochs" --seed "$seed" --device "$device" \
    "${training_jobs[@]}" --out "$exp/tdnn/model.safetensors"
fi

if wanted 13 scorer --system=small --needs align augment; then
  log "Stage 13: the neural tone scorer"
  run tonek2 train --scorer neural --data "$exp/align/cuts_train.jsonl.gz" --held-out 0 \
    --augmented "$exp/augment" --tracker "$tracker" --epochs "$scorer_epochs" --seed "$seed" \
    --device "$device" "${training_jobs[@]}" --out "$exp/scorer/model.safetensors" >&2
fi

if wanted 14 decode-tdnn --system=small --needs tdnn graph; then
  log "Stage 14: word lattices of dev and test, from the neural model"
  run tonek2 decode --model "$exp/tdnn/model.safetensors" --lang "$exp/lang" \
    --graph "$exp/graph/LG.safetensors" "${search[@]}" "${jobs[@]}" \
    --data "$exp/features/cuts_dev.jsonl.gz" \
    --data "$exp/features/cuts_test.jsonl.gz" --out "$exp/decode-tdnn"
fi

if wanted 15 rescore-tdnn --system=small --needs decode decode-tdnn scorer; then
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

large_lang=$exp/graph-large/lang
large_scorers=(--scorer "$exp/large/large.safetensors"
  --backoff "$exp/prosody-large/model.safetensors" --language-model "$language_model")

if wanted 30 graph-large --system=large --needs corpus; then
  log "Stage 30: the large system's lang directory, n-gram and graph"
  run tonek2 prepare-dict --data "$exp/corpus/recordings_train.jsonl.gz" \
    --lm-text "$lm_text" --arpa "$arpa" --pinyin-overrides "$pinyin_overrides" \
    --vocabulary "$vocabulary" "${jobs[@]}" --out "$large_lang"
  run tonek2 prepare-lang --lexicon "$large_lang/lexicon.txt" --units initial-final \
    --out "$large_lang"
  run tonek2 train-lm --text "$large_lang/lm_text.txt" --order "$lm_order" --prune "$lm_prune" \
    --arpa "$arpa" --out "$exp/graph-large/lm.arpa"
  run tonek2 mkgraph --lang "$large_lang" --arpa "$exp/graph-large/lm.arpa" \
    --out "$exp/graph-large/LG.safetensors"
fi

if wanted 31 frames --system=large --needs corpus; then
  log "Stage 31: the frames of Whisper's encoder, which every later stage reads"
  most=()
  [ "$acoustic_model" = trained ] || most=(--most "$shipped_utterances")
  run tonek2 make-frames --data "$exp/corpus/recordings_train.jsonl.gz" ${most[@]+"${most[@]}"} \
    --device "$device" "${jobs[@]}" --out "$exp/frames/train"
  run tonek2 make-frames --data "$exp/corpus/recordings_dev.jsonl.gz" \
    --data "$exp/corpus/recordings_test.jsonl.gz" \
    --device "$device" "${jobs[@]}" --out "$exp/frames/held-out"
fi

if wanted 32 large --system=large --needs frames; then
  log "Stage 32: our layers on those frames: a scorer, and a sequence-trained acoustic model"
  if [ "$acoustic_model" = shipped ]; then
    shipped=$("$python" -c 'import tonek2.models; print(*tonek2.models.__path__)')
    run cp "$shipped"/{large,recogniser}.safetensors "$exp/large"
  else
    run tonek2 perturb-frames --data "$exp/frames/train/cuts_train.jsonl.gz" --seed "$seed" \
      --pinyin-overrides "$pinyin_overrides" --device "$device" "${jobs[@]}" \
      --out "$exp/large/pieces"
    training=(--pieces "$exp/large/pieces" --seed "$seed" --device "$device" "${training_jobs[@]}")
    run tonek2 train-large "${training[@]}" --epochs "$large_epochs" \
      --out "$exp/large/large.safetensors"
    run tonek2 train-mmi "${training[@]}" --epochs "$mmi_epochs" \
      --model "$exp/large/large.safetensors" --out "$exp/large/recogniser.safetensors"
  fi
fi

if wanted 33 decode-large --system=large --needs graph-large large; then
  log "Stage 33: word lattices of dev and test, from the large model"
  run tonek2 decode --model "$exp/large/recogniser.safetensors" --lang "$large_lang" \
    --graph "$exp/graph-large/LG.safetensors" "${beams[@]}" --device "$device" "${jobs[@]}" \
    --data "$exp/frames/held-out/cuts_dev.jsonl.gz" \
    --data "$exp/frames/held-out/cuts_test.jsonl.gz" --out "$exp/decode-large"
fi

if wanted 34 prosody-large --system=large --needs large; then
  log "Stage 34: word, syllable and tone GMMs, on the large scorer's syllable vectors"
  run tonek2 train --scorer backoff --data "$exp/frames/train/cuts_train.jsonl.gz" --held-out 0 \
    --vectors "$exp/large/large.safetensors" --pinyin-overrides "$pinyin_overrides" \
    --device "$device" "${jobs[@]}" --out "$exp/prosody-large/model.safetensors" >&2
fi

if wanted 35 rescore-large --system=large --needs decode-large prosody-large; then
  log "Stage 35: the backoff models, the neural streams and BERT, tuned on dev and scored on test"
  run "$local/compare_large.py" --data "$exp"/frames/held-out/cuts_{dev,test}.jsonl.gz \
    --lang "$large_lang" --lattices "$exp"/decode-large/{dev,test} "${large_scorers[@]}" \
    --proposals --device "$device" "${jobs[@]}" --out "$exp/rescore-large"
fi

if wanted 36 toneless --extra --system=large --needs graph-large prosody-large; then
  log "Stage 36: the same from a first pass whose phones have no tones"
  run tonek2 decode --model "$exp/large/recogniser.safetensors" --toneless --lang "$large_lang" \
    --graph "$exp/graph-large/LG.safetensors" "${beams[@]}" --device "$device" "${jobs[@]}" \
    --data "$exp/frames/held-out/cuts_dev.jsonl.gz" \
    --data "$exp/frames/held-out/cuts_test.jsonl.gz" --out "$exp/toneless"
  run "$local/compare_large.py" --data "$exp"/frames/held-out/cuts_{dev,test}.jsonl.gz \
    --lang "$large_lang" --lattices "$exp"/toneless/{dev,test} "${large_scorers[@]}" \
    --name toneless --device "$device" "${jobs[@]}" --out "$exp/toneless"
  tonek2 show-results "$exp/toneless"
fi

end_stage

if [[ " $wanted_stages " =~ " rescore"(-tdnn|-large)?" " ]]; then
  "$python" "$local/summary.py" "$exp"
fi
if [ "$corpus" = synthetic ]; then
  echo "This speech is synthetic. It only checks the installation, and says nothing of accuracy."
fi
