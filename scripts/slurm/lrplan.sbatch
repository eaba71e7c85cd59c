#!/usr/bin/env bash
# Runs any lrplan command on all of a job's nodes, and queues it again until the run is finished.
#
#   sbatch --nodes 2 --gpus-per-node 4 --cpus-per-task 32 scripts/slurm/lrplan.sbatch \
#     train --data out/store --out out/124m
#
# Submit it with lrplan's environment active. PROCESSES, the count on each node, is one per GPU by default.
# TORCHRUN_FLAGS, such as "--max-restarts 0 --log-dir logs", go to torchrun, and overrule this script's.
#
#SBATCH --job-name=lrplan
#SBATCH --ntasks-per-node=1
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -u

out="" previous="" stop_at=no
for word in "$@"; do
  [ "$previous" = --out ] && out=$word
  case $word in
    --out=*) out=${word#--out=} ;;
    --stop-at | --stop-at=*) stop_at=yes ;;
  esac
  previous=$word
done

# torchrun keeps only its last --rdzv-conf, so the user's is joined to ours.
flags=${TORCHRUN_FLAGS:-} conf=""
if [[ $flags =~ --rdzv[-_]conf[=\ ]+([^ ]+) ]]; then
  conf=,${BASH_REMATCH[1]} flags=${flags/"${BASH_REMATCH[0]}"/}
fi
read -ra flags <<<"$flags"

if [ "$SLURM_JOB_NUM_NODES" = 1 ]; then
  meeting=(--standalone --local-addr 127.0.0.1)
else
  head=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
  # Slurm's name for a node may be an alias that no resolver knows.
  address=$(scontrol show node "$head" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
  meeting=(--nnodes "$SLURM_JOB_NUM_NODES" --rdzv-backend c10d --rdzv-id "$SLURM_JOB_ID"
    --rdzv-endpoint "${address:-$head}:$((20000 + SLURM_JOB_ID % 10000))")
fi

status() { sed -n "s/.*\"$1\": *\"\{0,1\}\([a-z0-9]*\).*/\1/p" "$out/status.json" 2>/dev/null; }
began_at=$(status step)

export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=100 # for the last save; torchrun's own 30 s would waste the warning
launcher=(torchrun)
if [[ $(torchrun --help) != *--shutdown-timeout* ]]; then
  # torch 2.11 ignores that variable. Its 30 s are the default of one function's argument.
  launcher=(python3 -P -c '
import os
from torch.distributed import run
from torch.distributed.elastic.multiprocessing import PContext
PContext.close.__defaults__ = (None, int(os.environ["TORCH_ELASTIC_SHUTDOWN_TIMEOUT"]))
run.main()')
fi
# Each node fills in whether it hosts the rendezvous. torchrun would guess that from its host name.
on_each_node='exec "${@/#is_host=NODE/is_host=$((${SLURM_NODEID:-0} == 0))}"'
# Some releases of Slurm do not hand sbatch's --cpus-per-task on to srun.
srun ${SLURM_CPUS_PER_TASK:+--cpus-per-task "$SLURM_CPUS_PER_TASK"} \
  bash -c "$on_each_node" bash "${launcher[@]}" "${meeting[@]}" --rdzv-conf "is_host=NODE$conf" \
  --nproc-per-node "${PROCESSES:-gpu}" --max-restarts 3 \
  --signals-to-handle SIGTERM,SIGINT,SIGHUP,SIGQUIT,SIGUSR1 ${flags[@]+"${flags[@]}"} -m lrplan.cli "$@" &
step=$!

out_of_time=no
trap 'out_of_time=yes; kill -USR1 $step' USR1 # the time limit is near; srun passes the signal on
trap : TERM                                   # preempted or cancelled: the workers hear too, and save
code=0
while kill -0 $step 2>/dev/null; do # a trapped signal ends `wait` early
  wait $step
  code=$?
done

# torchrun exits with 1 after any signal, so ask the run what happened.
state=$(status state)
echo "lrplan.sbatch: torchrun ended with $code${state:+, and the run is $state}."

# Slurm itself queues a preempted job again, and a cancelled one must stay cancelled.
if [ "$state" != finished ] && [ "$(squeue -h -j "$SLURM_JOB_ID" -o %T)" = RUNNING ]; then
  [ $out_of_time = yes ] && exec scontrol requeue "$SLURM_JOB_ID"
  # Stopped by --max-time or in a preemption's grace time. Without progress, this would never end.
  if [ "$state,$stop_at" = interrupted,no ] && [ "$(status step)" != "$began_at" ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
  fi
fi
[ "$state,$out_of_time" = finished,yes ] && exit 0
exit $code
