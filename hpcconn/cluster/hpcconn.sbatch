#!/bin/bash
#SBATCH --job-name=hpcconn
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --output=hpcconn-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120

# Copy and edit this file, then: sbatch hpcconn.sbatch study.toml
study=${1:?name the study file}
modules=()           # loaded first, as in (apptainer mpich)
mpi=                 # srun's plugin; if empty, pmix for Open MPI and pmi2 for any other
max_requeues=10
hpcconn=(hpcconn)    # or (apptainer exec --bind /data hpcconn.sif hpcconn)
action=(run)         # or (sensitivity), or (sweep --vary statistics.threshold=4,6)

# The job itself
if ((${#modules[@]})) && ! type module &>/dev/null; then
  # A login shell defines it, and --export=NONE does not hand that on.
  path=$PATH
  source /etc/profile
  PATH=$path:$PATH
fi
for name in "${modules[@]}"; do
  module load "$name" || exit 2
done
export SLURM_EXPORT_ENV=ALL  # or --export=NONE would keep the modules from the ranks
# srun refuses to start if these differ, as they do in a job that was submitted from another.
if [[ $SLURM_TRES_PER_TASK =~ cpu[=:]([0-9]+) && ${BASH_REMATCH[1]} != "${SLURM_CPUS_PER_TASK:-1}" ]]; then
  unset SLURM_TRES_PER_TASK
fi

if [[ ${hpcconn[0]} == apptainer ]] && ! type apptainer &>/dev/null; then
  if ! type singularity &>/dev/null; then
    echo "Neither apptainer nor singularity was found. Add the site's module to the job's modules."
    exit 2
  fi
  hpcconn[0]=singularity
fi

if [[ -z $mpi ]]; then
  # Only here, with the modules and the image, is it known which library mpi4py loads.
  python=("${hpcconn[@]}")
  python[-1]=${python[-1]%hpcconn}python3
  [[ ${hpcconn[*]} == *" -m hpcconn" ]] && python=("${hpcconn[0]}")
  library=$(MPI4PY_RC_INITIALIZE=0 "${python[@]}" -P -c \
    'from mpi4py import MPI; print(MPI.get_vendor()[0])' 2>/dev/null)
  mpi=pmi2
  [[ $library == *"Open MPI" && $(srun --mpi=list 2>&1) == *pmix* ]] && mpi=pmix
  echo "MPI: ${library:-unknown}, with srun --mpi=$mpi"
fi

# Slurm warns this shell of the time limit. The ranks get a file instead of the signal, which
# would kill them inside a rootless container.
attempt=${SLURM_RESTART_COUNT:-0}
stop_file=$PWD/.hpcconn-stop-$SLURM_JOB_ID-$attempt
export HPCCONN_JOB_NOTE=$stop_file.note  # where a run that ends early says how
warned=
trap 'warned=yes; touch -- "$stop_file"' USR1
trap : TERM  # the ranks get this one too, and need a moment to stop
starting=$HPCCONN_JOB_NOTE.starting  # there while the ranks connect
working=$HPCCONN_JOB_NOTE.working    # stays if a fault cuts the run short
trap 'rm -f -- "$PWD/.hpcconn-stop-$SLURM_JOB_ID-"*' EXIT  # also those of a host that was lost
hash sleep squeue scontrol 2>/dev/null  # now, since a folder on the PATH may hang later

is_cancelled() { [[ $(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%T) != RUNNING ]]; }

# Writes nothing before it has asked Slurm, since the log may be what hangs.
requeue() {
  trap '' TERM  # which Slurm sends as it requeues
  if ((attempt >= max_requeues)); then
    echo "$1 The job was requeued $max_requeues times already. Submit again to resume."
    return 1
  elif scontrol requeue "$SLURM_JOB_ID"; then
    echo "$1 Requeueing ($((attempt + 1)) of at most $max_requeues)."
  else
    echo "$1 Slurm refused the requeue. Submit again to resume."
  fi
}

# The run sees to its silent workers. This sees to what it cannot: its own host, and srun.
watch() {
  local silence=${HPCCONN_SILENCE_SECONDS:-120} phase before since
  [[ $silence =~ ^[1-9][0-9]*$ ]] || return
  while sleep $((silence / 10 + 1)) &>/dev/null; do
    read -r -t $((2 * silence)) phase < <(
      stat -f . >/dev/null
      if [[ -s $HPCCONN_JOB_NOTE ]]; then echo ended; elif [[ -e $starting ]]; then echo starting; fi
    )
    if (($? > 128)); then
      kill -KILL "$step"  # or the other nodes would wait for it to take their output
      requeue "The folder $PWD hangs on $HOSTNAME." || scancel "$SLURM_JOB_ID"
      return
    fi
    [[ $phase == "$before" ]] || since=$SECONDS
    before=$phase
    if [[ $phase == ended ]] && ((SECONDS - since > silence / 4 + 20)); then
      kill -KILL "$step"  # it waits for a silent host
      return
    elif [[ $phase == starting ]] && ((SECONDS - since > 2 * silence)); then
      requeue "Some ranks did not start. If they are only slow, raise HPCCONN_SILENCE_SECONDS." ||
        kill -KILL "$step"
      return
    fi
  done
}

srun --mpi="$mpi" --wait=60 "${hpcconn[@]}" "${action[@]}" \
  --ranks "$SLURM_NTASKS" --stop-file "$stop_file" -- "$study" &
step=$!
watch &
watcher=$!
while kill -0 "$step" 2>/dev/null; do
  wait "$step"  # a trapped signal ends the wait, not the step
done
wait "$step"
status=$?
finished=
if [[ -s $HPCCONN_JOB_NOTE ]]; then
  read -r code finished task <"$HPCCONN_JOB_NOTE"
  status=$code  # srun's is that of a kill whenever the run has to end its other ranks
fi
kill "$watcher" 2>/dev/null

if [[ -e $starting ]]; then
  echo "The job ended while MPI was starting. If the nodes have several networks, export" \
    "FI_TCP_IFACE with the interface that joins them (for Open MPI, OMPI_MCA_btl_tcp_if_include)." \
    "Otherwise check srun's plugin, which was --mpi=$mpi. Then submit again."
  exit "$status"
fi
if [[ $warned ]] && ((status == 75 || status > 128)); then
  if [[ $finished == 0 ]]; then
    echo "Out of time, with nothing finished${task:+: $task needs longer than this job had}." \
      "A requeue would end the same way. Submit again with a longer time (--time)."
  else
    requeue "Out of time."
  fi
  exit 75
fi
if [[ -e $working ]] && ! is_cancelled && requeue "The run was cut short."; then
  exit "$status"
fi
if ((status > 128 && status <= 192)); then # 128 plus a signal; Apptainer fails with 255
  case $(kill -l "$status") in
  SEGV | BUS | ILL | FPE | ABRT) echo "The run crashed. Submit again to resume." ;;
  *) echo "The run was killed. If not by you or the time limit, ask for more memory, and submit again." ;;
  esac
fi
exit "$status"
