import type { Argv } from 'yargs';
import type { CardFacts } from '../../agent/card/inventory.js';
import { describeCard, describeTries } from '../../agent/doctor/card.js';
import { type EboxStatus, nodeStatus, type NodeStatus, type VolumeStatus } from '../../agent/status.js';
import { surveyMachine } from '../../volume/discover.js';
import { printJson, printTable } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { type GlobalFlags, openNodeAnywhere } from './context.js';
import { describeFinding, thisHost } from './findings.js';

export function cardJson({ serial, firmware, guid, pinTriesLeft, state, note }: CardFacts) {
  return {
    serial: serial ?? null,
    firmware: firmware ?? null,
    guid: guid ?? null,
    pinTriesLeft: pinTriesLeft ?? null,
    state,
    note: note ?? null,
  };
}

export function describeHolders({ configuration, holders }: EboxStatus): string {
  const sets = holders.map(({ required, names }) => `${required} of ${names.join(', ')}`);
  return configuration ? `${configuration} (${sets.join('; or ')})` : 'no holders';
}

function volumeRows({ volume, open, active, staged, error }: VolumeStatus): string[][] {
  if (error) return [['Volume', `${volume}: ${error}`]];
  return [
    ['Volume', `${volume}, ${open ? 'open' : 'closed'}`],
    ['  active', active ? describeHolders(active) : 'none'],
    ['  staged', staged ? describeHolders(staged) : 'none'],
  ];
}

const WHY_HELD = {
  ahead:
    "the node is ahead of the server, as after a restore, and keeps its holders. See 'kbmctl recovery ahead'",
  unconfirmed: "the server was restored, and has not heard what the node holds. Run 'kbmadm sync'",
};

function statusRows(status: NodeStatus): string[][] {
  const { node, card, cardError, server, ahead, policy, volumes, unfinishedRecovery } = status;
  const cardRows = card
    ? [
        ['Card', describeCard(card)],
        ['  state', [card.state, card.note].filter(Boolean).join(', ')],
        ['  PIN', describeTries(card.pinTriesLeft)],
        ...(policy ? [['  policy', policy]] : []),
      ]
    : [['Card', cardError ?? '']];
  return [
    ['Node', node ?? 'unknown'],
    ['Server', server],
    ...(ahead ? [['  holders', WHY_HELD[ahead]]] : []),
    ...cardRows,
    ...(unfinishedRecovery ? [['Recovery', unfinishedRecovery.message]] : []),
    ...(volumes.length > 0 ? volumes.flatMap(volumeRows) : [['Volume', 'none']]),
  ];
}

/** Those that the rows have not told of already. */
function problemRows({ problems }: NodeStatus, rows: string[][]): string[][] {
  return problems
    .filter(({ message }) => !rows.some(([, text]) => text?.includes(message)))
    .flatMap((problem) => [
      ['Problem', describeFinding(problem)],
      ...(problem.fix ? [['  fix', problem.fix]] : []),
    ]);
}

export function statusCommand(parser: Argv<GlobalFlags>): void {
  parser.command(
    'status [volumes..]',
    'Show the card, its PIN tries, the volumes and their holders',
    (command) =>
      command
        .positional('volumes', { type: 'string', array: true, describe: "Without any, all of the node's" })
        .option('json', jsonOption)
        .example('$0 status', ''),
    async (flags) => {
      const node = await openNodeAnywhere(flags);
      const boot = { crypttab: thisHost().crypttab, isWholeNode: !flags.volumes?.length };
      const status = await nodeStatus(node.context, await node.volumes(flags.volumes), boot);
      const isSearched = boot.isWholeNode && !node.settings.volumes?.length;
      const copies = isSearched ? (await surveyMachine()).copies : [];
      if (flags.json) return printJson({ ...status, card: status.card && cardJson(status.card), copies });
      const copyRows = copies.map(({ name, description }) => ['Copy', `${name} is ${description}`]);
      const rows = [...statusRows(status), ...copyRows];
      printTable([...rows, ...problemRows(status, rows)]);
    },
  );
}
