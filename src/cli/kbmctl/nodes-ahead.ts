import { tell } from '../shared/output.js';
import { command } from './command.js';
import { connect } from './connection.js';
import { listOptions, printList } from './listing.js';

const HOW_TO_ACCEPT = [
  'These nodes still boot, and keep the holders that they have. To say which holders are right:',
  '  kbmctl recovery add holders.tpl --stage --force',
  '  kbmctl recovery activate UUID --force --wait',
];

export const aheadCommand = command({
  usage: 'ahead',
  describe: 'List the nodes that are further on than the server, as after a restore',
  example: 'recovery ahead',
  options: (parser) => listOptions(parser),
  async run(argv) {
    const { collect } = await import('../../client/client.js');
    const nodes = await collect((await connect(argv, 'operator')).listNodesAhead());
    const rows = nodes.map((node) =>
      argv.json ? node : { ...node, active: node.active.join(), staged: node.staged.join() },
    );
    await printList(
      rows,
      { columns: ['cn_uuid', 'state', 'active', 'staged'], long: ['pivtoken', 'since'], sort: 'state' },
      argv,
    );
    if (nodes.length > 0 && !argv.json) for (const line of HOW_TO_ACCEPT) tell(line);
  },
});
