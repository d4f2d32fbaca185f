import { hasCode } from '../../common/errors.js';
import { forbidCoreDumps } from '../../common/native.js';
import { nodeOptions } from '../shared/node.js';
import { runProgram } from '../shared/run.js';
import { cardCommands } from './card.js';
import { certCommand } from './cert.js';
import { doctorCommand } from './doctor.js';
import { eboxCommands } from './ebox.js';
import { enrollCommands } from './enroll.js';
import { initramfsCommands } from './initramfs.js';
import { joinCommand } from './join.js';
import { lifecycleCommands } from './lifecycle.js';
import { recoverCommands } from './recover.js';
import { recoveryCommands } from './recovery.js';
import { removalCommands } from './removal.js';
import { statusCommand } from './status.js';
import { templateCommands } from './template.js';
import { unlockCommand } from './unlock.js';

const COMMANDS = [
  joinCommand,
  enrollCommands,
  unlockCommand,
  statusCommand,
  doctorCommand,
  initramfsCommands,
  lifecycleCommands,
  removalCommands,
  certCommand,
  recoverCommands,
  recoveryCommands,
  templateCommands,
  eboxCommands,
  cardCommands,
];

try {
  forbidCoreDumps();
} catch (error) {
  // A holder with a key file can do without the addon. The node's commands insist on it.
  if (!hasCode(error, 'NativeAddonMissing')) throw error;
}

await runProgram('kbmadm', (base) => {
  const parser = base
    .usage("Manage a node's card and encrypted volumes.\n\n$0 COMMAND [OPTIONS]")
    .options(nodeOptions)
    .option('use-last-try', {
      type: 'boolean',
      group: 'Node:',
      describe: 'Send the PIN even if a wrong one would block the card',
    })
    .example('$0 enroll /dev/sdb --format', 'Encrypt a disk with a new card')
    .example('$0 unlock', "Open all of the node's volumes")
    .epilogue(
      'A VOLUME is luks:DEVICE, zfs:DATASET or file:PATH. A bare path is LUKS, and a bare name is ZFS.',
    )
    .demandCommand(1, 'name a command');
  for (const register of COMMANDS) register(parser);
  return parser;
});
