# Constructor arguments for each case of the papers' tables, chosen on noise seed 0.
3datvlr-1: {rank: 10, tv_weight: 0.009, spectral_weight: 0.3}
3datvlr-2: {rank: 10, tv_weight: 0.009, spectral_weight: 0.3}
# Dead lines bias the l1 term, so these four mask them. The table "as_printed" shows the scores without.
3datvlr-3: {rank: 10, tv_weight: 0.009, spectral_weight: 0.5, mask_dead_lines: true}
3datvlr-4: {rank: 10, tv_weight: 0.01, spectral_weight: 0.5, mask_dead_lines: true}
3datvlr-5: {rank: 10, tv_weight: 0.01, spectral_weight: 0.5, mask_dead_lines: true}
3datvlr-6: {rank: 10, tv_weight: 0.01, spectral_weight: 0.7, mask_dead_lines: true}
llxrgtv-1: {tv_weight: 0.001, spectral_weight: 1.5, penalty_growth: 1.17, iterations: 30}
llxrgtv-2: {tv_weight: 0.001, spectral_weight: 1.5, penalty_growth: 1.17, iterations: 30}
llxrgtv-3: {tv_weight: 0.001, spectral_weight: 1.5, penalty_growth: 1.17, iterations: 30}
llxrgtv-4: {tv_weight: 0.001, spectral_weight: 1.5, penalty_growth: 1.17, iterations: 30}
llxrgtv-5: {tv_weight: 0.001, spectral_weight: 1.5, penalty_growth: 1.17, iterations: 30}
llxrgtv-6: {tv_weight: 0.001, spectral_weight: 1.5, penalty_growth: 1.17, iterations: 30}
