/* The centralized algorithm of Prokić et al. (arXiv:2306.14529), with one inline for each CSP process.
 *
 *   -DNODES=n -DROUNDS=r      the paper has 3 and 1
 *   -DTO_CLIENT=k             the capacity of each server2client; the paper has 1
 *   -DTO_SERVER=k             the capacity of clients2server; the paper has n-1
 */
#include "common.pml"

#define SERVER (NODES - 1)
#ifndef TO_CLIENT
#define TO_CLIENT 1
#endif
#ifndef TO_SERVER
#define TO_SERVER (NODES - 1)
#endif

/* Data, and the round that it belongs to. Only observe_round looks at the round. */
chan server2client[NODES - 1] = [TO_CLIENT] of { byte, byte };
chan clients2server = [TO_SERVER] of { byte, byte };

inline CeBroadcastMsg() {
  for (i : 0 .. NODES - 1) {
    if
    :: i != nodeId -> server2client[i] ! ldata, round
    :: else
    fi
  }
}

inline CeRcvMsgs() {
  for (i : 1 .. NODES - 1) {
    clients2server ? data, its_round;
    observe_round(its_round, round)
  }
}

inline CeServer() {
  terminated = false;
  for (round : 1 .. ROUNDS) {
    CeBroadcastMsg();
    CeRcvMsgs()
  }
  terminated = true
}

inline CeClient() {
  for (round : 1 .. ROUNDS) {
    server2client[nodeId] ? data, its_round;
    observe_round(its_round, round);
    clients2server ! ldata + data, round
  }
}

/* `active [NODES]` is the paper's SysCentralised: the interleaving of all the nodes. */
active [NODES] proctype FlCentralised() {
  byte nodeId = _pid, ldata = ldataArr[_pid];
  byte i, round, data, its_round;

  if
  :: nodeId == SERVER -> CeServer()
  :: else -> CeClient()
  fi;

  atomic {
    finished++;
    if
    :: finished == NODES ->
       unread = len(clients2server);
       for (i : 0 .. NODES - 2) { unread = unread + len(server2client[i]) }
    :: else
    fi
  }
}
