// Compiles the plain unlock for this Node. In a checkout npm runs it before there is a build, which runs it again.
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const bundle = fileURLToPath(new URL('../dist/cli/kbmadm/boot.js', import.meta.url));

try {
  if (existsSync(bundle)) await (await import('../dist/common/precompiled.js')).precompile(bundle);
} catch (error) {
  console.warn(`kbm: kbmadm unlock was not precompiled, and will be slower: ${error.message}`);
}
