#!/usr/bin/env node
// This file is built as CommonJS, which starts faster and has no top-level await.
import { join } from 'node:path';
import { loadBundle } from '../../common/precompiled.js';
import type * as Boot from './boot.js';
import { readPlainUnlock } from './plain-unlock.js';

// The bundle requires ES modules when something is unusual, which Node 21 to 22.11 cannot do.
const flags = process.features.require_module ? readPlainUnlock(process.argv.slice(2)) : undefined;
if (flags) void (loadBundle(join(__dirname, 'boot.js')).exports as typeof Boot).runPlainUnlock(flags);
else void import('./program.js');
