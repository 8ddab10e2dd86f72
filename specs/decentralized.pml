/* The decentralized algorithm of Prokić et al. (arXiv:2306.14529), with one inline for each CSP process.
 *
 *   -DNODES=n -DROUNDS=r      the paper has 3 and 1
 *   -DTO_NODE=k               the capacity of each tonode; the paper has 2(n-1)
 *   -DBUFFER=k                the capacity of each buffer; the paper has n-1
 *   -DUNREAD_UPDATE           as in the paper, DeRcvMsgs2 recurses with noNodes-1
 *   -DNO_ROUND_NUMBER         as in the paper, a node takes the next message, whatever its round
 *
 * With the last two and no others, this is the paper's model.
 */
#include "common.pml"

#ifndef TO_NODE
#define TO_NODE (2 * (NODES - 1))
#endif
#ifndef BUFFER
#define BUFFER (NODES - 1)
#endif

/* Round, phase, sender, data. */
chan tonode[NODES] = [TO_NODE] of { byte, byte, byte, byte };
chan buffer[NODES] = [BUFFER] of { byte, byte, byte, byte };

inline DeBroadcastMsg() {
  for (i : 0 .. NODES - 1) {
    if
    :: i != nodeId -> tonode[i] ! round, 1, nodeId, ldata
    :: else
    fi
  }
}

/* What a message held is of no more use, and would only tell equal states apart. */
inline forget_message() {
  d_step { its_round = 0; phase = 0; from = 0; data = 0 }
}

inline DeRcvMsgs() {
  for (i : 1 .. 2 * NODES - 2) {
    atomic {
#ifdef NO_ROUND_NUMBER
      tonode[nodeId] ? its_round, phase, from, data;
#else
      /* The first message of this round. An early one stays in the channel. */
      tonode[nodeId] ?? eval(round), phase, from, data;
      its_round = round;
#endif
      observe_round(its_round, round)
    }
    atomic {
      if
      :: phase == 1 -> tonode[from] ! round, 2, nodeId, ldata + data
      :: else -> buffer[nodeId] ! its_round, phase, from, data
      fi;
      forget_message()
    }
  }
}

inline DeRcvMsgs2() {
  atomic {  /* no other node uses this buffer */
    i = 0;
    noNodes = NODES;
    do
    :: i < noNodes - 1 ->
       buffer[nodeId] ? its_round, phase, from, data;
       observe_round(its_round, round);
#ifdef UNREAD_UPDATE
       noNodes--;
#endif
       i++
    :: else -> break
    od;
    forget_message()
  }
}

/* `active [NODES]` is the paper's SysDecentralised: the interleaving of all the nodes. */
active [NODES] proctype FlDecentralised() {
  byte nodeId = _pid, ldata = ldataArr[_pid];
  byte i, noNodes, round, its_round, phase, from, data;

  terminated = false;
  for (round : 1 .. ROUNDS) {
    DeBroadcastMsg();
    DeRcvMsgs();
    DeRcvMsgs2()
  }
  terminated = true;

  atomic {
    finished++;
    if
    :: finished == NODES -> for (i : 0 .. NODES - 1) { unread = unread + len(tonode[i]) + len(buffer[i]) }
    :: else
    fi
  }
}
